package kura

import (
	"math"

	"github.com/kura-cache/kura/internal/prefetch"
)

// admission is the AdmissionLFU policy.
//
// A new entry starts in the window, a small queue, so that Set followed by Get
// always hits. The rest of the shard is the main queue. In both, an entry that
// reaches the front with uses gives one up and goes round again, so a hit need
// only raise a count.
//
// When room is needed, the window's oldest unused entry is the candidate and main's
// is the victim. The candidate is admitted if the history shows that it is
//
//  1. more frequent: its estimate is higher by more than frequencyMargin, or
//  2. more recent: it was evicted before, and came back after a shorter time
//     than the victim has now gone unused.
//
// The victim then goes, or a clearly less frequent entry among the next few. Most
// candidates lose, so sampling only after a win saves most of its cost.
//
// A loser is Rejected. A scan has neither frequency nor a return, so it passes
// through the window and leaves main alone. Rule 2 must be strict: in a loop every
// key comes back after the same time, and admitting those would evict each key
// just before its turn.
//
// The window's share adapts. A key that returns soon after it left a queue
// shows that this queue was slightly too small, and moves the border.
//
// Time is counted in the shard's inserts. Sizes are relative to what the shard
// holds at present, so the policy needs no fixed part of the cache's limit.
type admission[K comparable, V any] struct {
	window, main  region[K, V]
	windowShare   float64
	now           uint32
	scarce        resource // what the regions are measured in
	streak        uint8    // how many moves of the border in a row went one way
	streakForMain bool
	history       *history // nil until the first eviction

	cfg   *Config
	clock *clock
	table *table[K, V] // the shard's, only to prefetch from
	_     [16]byte     // to a size that the allocator aligns to cache lines
}

const (
	minWindowShare = 0.01
	maxWindowShare = 0.9

	// The border moves by one entry, and one more for each streakPerEntry earlier
	// moves in a row that went the same way, counted up to maxStreak.
	streakPerEntry = 4
	maxStreak      = 60

	// frequencyMargin is the difference between estimates that may be noise.
	frequencyMargin = 1

	// maxWalk bounds a search for an unused entry, since readers keep marking them.
	maxWalk = 64

	// An entry's note is inMain or, in the window, the time that the key took to
	// come back, with noGap for a key that has no record.
	inMain = math.MaxUint32
	noGap  = inMain - 1
)

// A region is a queue that knows how much it holds.
type region[K comparable, V any] struct {
	queue[K, V]
	held usage
}

func (r *region[K, V]) enter(e *entry[K, V]) {
	r.push(e)
	r.held.add(e.usage())
}

func (r *region[K, V]) leave(e *entry[K, V]) {
	r.remove(e)
	r.held.sub(e.usage())
}

func newAdmission[K comparable, V any](cfg *Config, clock *clock, table *table[K, V]) *admission[K, V] {
	p := &admission[K, V]{windowShare: minWindowShare, cfg: cfg, clock: clock, table: table}
	if cfg.MaxCost > 0 {
		p.scarce = byCost
	}
	return p
}

func (p *admission[K, V]) reset() {
	*p = *newAdmission(p.cfg, p.clock, p.table)
}

func (p *admission[K, V]) prefetch() {
	prefetch.Line(&p.window)
	prefetch.Line(&p.now)
}

// prefetchEviction asks for the lines that most evictions change: those of the
// window's oldest entry leaving, and of the key with this hash arriving.
func (p *admission[K, V]) prefetchEviction(hash uint32) {
	prefetch.Line(p.main.oldest)
	prefetch.Line(p.window.newest)
	prefetch.Line(&p.history.left)
	p.history.prefetch(hash)
	if e := p.window.oldest; e != nil {
		prefetch.Line(e.next)
		p.history.prefetch(e.hash)
		p.table.prefetchBucket(e)
	}
}

func (p *admission[K, V]) regionOf(e *entry[K, V]) *region[K, V] {
	if e.note == inMain {
		return &p.main
	}
	return &p.window
}

func (p *admission[K, V]) size() int64 {
	return p.window.held.size + p.main.held.size
}

// windowExceeds reports whether the window would be over its share with the
// given addition.
func (p *admission[K, V]) windowExceeds(incoming usage) bool {
	window := float64(p.window.held.of(p.scarce))
	return window+float64(incoming.of(p.scarce)) > p.windowShare*(window+float64(p.main.held.of(p.scarce)))
}

func (p *admission[K, V]) add(e *entry[K, V]) {
	p.now++
	e.stamp, e.note = p.now, noGap
	if p.history != nil {
		p.recall(e)
	}
	p.window.enter(e)
	// Room has been made already, so what the window cannot hold needs no duel.
	for steps := 0; steps < maxWalk && p.window.oldest != e && p.windowExceeds(usage{}); steps++ {
		p.promote(p.window.oldest)
	}
}

// recall counts an arriving key and learns from its record, if it has one.
func (p *admission[K, V]) recall(e *entry[K, V]) {
	p.history.frequency.Add(e.hash)
	d, ok := p.history.returned(e.hash)
	if !ok {
		return
	}
	e.note = min(p.now-d.stamp, noGap)
	if d.justMissed {
		p.moveBorder(d.fromMain)
	}
}

// moveBorder enlarges main or else the window. In steady traffic the two take
// turns, so a long streak for one means that the traffic has changed.
func (p *admission[K, V]) moveBorder(forMain bool) {
	if forMain != p.streakForMain {
		p.streak, p.streakForMain = 0, forMain
	}
	step := float64(1+p.streak/streakPerEntry) / float64(p.size()+1)
	p.streak = min(p.streak+1, maxStreak)
	if forMain {
		step = -step
	}
	p.windowShare = min(max(p.windowShare+step, minWindowShare), maxWindowShare)
}

func (p *admission[K, V]) promote(e *entry[K, V]) {
	p.window.leave(e)
	e.note = inMain
	p.main.enter(e)
}

func (p *admission[K, V]) hit(e *entry[K, V]) {
	e.use()
}

func (p *admission[K, V]) overwrite(old, e *entry[K, V]) {
	if old != e {
		e.marks.Or(old.uses())
		r := p.regionOf(old)
		r.replace(old, e)
		if e.cost() != old.cost() {
			r.held.cost += e.cost() - old.cost()
		}
	}
	e.use()
}

func (p *admission[K, V]) remove(e *entry[K, V]) {
	p.regionOf(e).leave(e)
	if p.history != nil && p.history.tooLargeFor(p.size()) {
		p.history = nil
	}
}

func (p *admission[K, V]) victim(d demand[K, V]) (*entry[K, V], RemovalCause) {
	p.scarce = d.short
	if p.history == nil || p.history.tooSmallFor(p.size()) {
		p.history = newHistory(p.size(), p.cfg)
	}
	p.history.ageDoorkeeper(p.cfg.AdmissionResetInterval, p.clock)

	p.prefetchEviction(d.hash)

	loser, cause := p.duel(d)
	p.history.evicted(loser.hash, loser.stamp, loser.note == inMain, p.now)
	return loser, cause
}

// duel returns the candidate or main's victim, whichever has to leave.
func (p *admission[K, V]) duel(d demand[K, V]) (*entry[K, V], RemovalCause) {
	if p.main.oldestExcept(d.spare) == nil {
		return p.oldestUnused(&p.window, d.spare), Evicted
	}
	var candidate *entry[K, V]
	if !d.admitted && p.windowExceeds(d.incoming) {
		candidate = p.oldestUnused(&p.window, d.spare)
	}
	if candidate == nil {
		return p.leastFrequent(p.oldestUnused(&p.main, d.spare), d.spare), Evicted
	}
	if p.hopeless(candidate) {
		return candidate, Rejected
	}
	victim := p.oldestUnused(&p.main, d.spare)
	if p.admits(candidate, victim) {
		p.promote(candidate)
		return p.leastFrequent(victim, d.spare), Evicted
	}
	// Keys that come back may be a new hot set. Left at the front, one young victim
	// would beat them all and shield the old set behind it.
	if candidate.note != noGap {
		p.main.moveToBack(victim)
	}
	return candidate, Rejected
}

// lap takes one use from e, if it has any, and sends it to the back. Only a use
// since the last lap counts as news of the entry. Otherwise a hot set that is no
// longer read would go on looking recent and frequent for maxUses laps.
func (p *admission[K, V]) lap(r *region[K, V], e *entry[K, V]) bool {
	marks := e.marks.Load()
	if marks&maxUses == 0 {
		return false
	}
	e.marks.Store(marks&^fresh - 1)
	r.moveToBack(e)
	if marks&fresh != 0 {
		e.stamp = p.now
		if r == &p.main {
			p.history.frequency.Add(e.hash)
		}
	}
	return true
}

// oldestUnused returns the region's oldest unused entry, or nil if it is empty.
func (p *admission[K, V]) oldestUnused(r *region[K, V], spare *entry[K, V]) *entry[K, V] {
	e := r.oldestExcept(spare)
	for steps := 0; e != nil && steps < maxWalk && p.lap(r, e); steps++ {
		e = r.oldestExcept(spare)
	}
	return e
}

// leastFrequent returns victim, or a clearly less frequent unused entry among the
// next few.
func (p *admission[K, V]) leastFrequent(victim, spare *entry[K, V]) *entry[K, V] {
	frequency := &p.history.frequency
	lowest := frequency.Estimate(victim.hash)
	e := victim.next
	for n := 1; n < p.cfg.SampleSize && e != nil && lowest > frequencyMargin; n, e = n+1, e.next {
		if e == spare || e.uses() > 0 {
			continue
		}
		if estimate := frequency.Estimate(e.hash); estimate < lowest-frequencyMargin {
			victim, lowest = e, estimate
		}
	}
	return victim
}

// hopeless reports whether the candidate would lose to any victim, which spares
// the search for one.
func (p *admission[K, V]) hopeless(candidate *entry[K, V]) bool {
	return candidate.uses() == 0 && candidate.note == noGap &&
		p.history.frequency.Estimate(candidate.hash) <= frequencyMargin
}

// admits reports whether the candidate deserves the victim's place. Either has
// uses only if its search was cut short.
func (p *admission[K, V]) admits(candidate, victim *entry[K, V]) bool {
	switch frequency := &p.history.frequency; {
	case candidate.uses() > 0:
		return true
	case victim.uses() > 0:
		return false
	case candidate.note != noGap && candidate.note < p.now-victim.stamp:
		return true
	default:
		return frequency.Estimate(candidate.hash) > frequency.Estimate(victim.hash)+frequencyMargin
	}
}

func (p *admission[K, V]) heat(e *entry[K, V]) heat {
	uses := e.uses()
	if p.history != nil {
		uses += uint32(max(0, p.history.frequency.Estimate(e.hash)-frequencyMargin))
	}
	return heatOf(uses, p.now-e.stamp)
}
