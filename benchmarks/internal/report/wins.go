package report

import (
	"fmt"
	"strings"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/result"
)

// rivalWins returns a sentence for each measurement in which a rival beats Kura, however narrowly.
func rivalWins(r *result.Results) []string {
	var w wins
	for _, group := range groups(rowsOf(r.Throughput), throughputGroup) {
		w.throughput(group, caches.Kura, isRival)
		w.throughput(group, caches.KuraLRU, func(name string) bool { return name == caches.Phuslu })
	}
	w.hitRatio("real traces", rowsOf(r.Traces))
	w.hitRatio("synthetic traces", rowsOf(r.Synthetic))

	memory := contest[result.Memory]{&w, rowsOf(r.Memory), memoryCache, caches.Kura}
	memory.lower("Bytes for each entry, just filled", func(m result.Memory) float64 { return m.Filled })
	memory.lower("Bytes for each entry, after evicting", func(m result.Memory) float64 { return m.Evicting })
	latency := contest[result.Latency]{&w, rowsOf(r.Latency), latencyCache, caches.Kura}
	latency.lower("Microseconds for a Set at the median", func(l result.Latency) float64 { return l.P50 / 1e3 })
	latency.lower("Microseconds for a Set at p99", func(l result.Latency) float64 { return l.P99 / 1e3 })
	latency.lower("Microseconds for a Set at p99.9", func(l result.Latency) float64 { return l.P999 / 1e3 })
	http := contest[result.HTTP]{&w, rowsOf(r.HTTP), httpHandler, caches.Kura}
	http.lower("Nanoseconds for an HTTP hit", func(h result.HTTP) float64 { return h.Nanos })
	http.lower("Allocations for an HTTP hit", func(h result.HTTP) float64 { return h.Allocs })
	arena := contest[result.Arena]{&w, rowsOf(r.Arena), arenaCache, caches.KuraArena}
	arena.lower("Large caches, milliseconds for a forced collection", func(a result.Arena) float64 { return a.GCMillis })
	arena.higher("Large caches, entries in the same heap, in thousands", func(a result.Arena) float64 { return float64(a.Entries) / 1e3 })
	arena.higher("Large caches, millions of operations a second", func(a result.Arena) float64 { return a.MixMops })
	arena.higher("Large caches, hit ratio", func(a result.Arena) float64 { return a.HitRatio })
	return w
}

func rowsOf[Row any](section *result.Section[Row]) []Row {
	if section == nil {
		return nil
	}
	return section.Rows
}

type wins []string

func (w *wins) add(subject string, winners []string) {
	if winners != nil {
		*w = append(*w, subject+": "+strings.Join(winners, "; ")+".")
	}
}

// throughput lists, for each rival, the workloads of one group on which it is faster than ours.
func (w *wins) throughput(rows []result.Throughput, ours string, competes func(name string) bool) {
	for _, theirs := range groups(rows, throughputCache) {
		var won []string
		for _, row := range theirs {
			workload := where(rows, func(r result.Throughput) bool { return r.Workload == row.Workload })
			own, ran := find(workload, throughputCache, ours)
			if !ran || !competes(row.Cache) || row.Mops <= own.Mops {
				continue
			}
			text := row.Workload + " " + times(row.Mops, own.Mops)
			if caches.Named(row.Cache).Unbounded && row.Hits > own.Hits+1 {
				text += " (it never evicts)"
			} else if row.Hits < own.Hits-1 {
				text += fmt.Sprintf(" (with %.0f%% hits to %.0f%%)", row.Hits, own.Hits)
			}
			won = append(won, text)
		}
		w.add(fmt.Sprintf("%s is faster than %s, %s", theirs[0].Cache, ours, theirs[0].Group), won)
	}
}

func (w *wins) hitRatio(traces string, rows []result.HitRatio) {
	var lost []string
	for _, l := range leadsOf(groups(rows, hitRatioCell)) {
		if l.points <= -level {
			lost = append(lost, fmt.Sprintf("%s by %.2f on %s", l.rival, -l.points, l.cell))
		}
	}
	w.add("Points of hit ratio on "+traces, lost)
}

// contest is a table with one row for each cache, of which one is ours.
type contest[Row any] struct {
	wins   *wins
	rows   []Row
	nameOf func(Row) string
	ours   string
}

func (c contest[Row]) lower(subject string, value func(Row) float64) {
	c.judge(subject, value, func(theirs, ours float64) bool { return theirs > 0 && theirs < ours })
}

func (c contest[Row]) higher(subject string, value func(Row) float64) {
	c.judge(subject, value, func(theirs, ours float64) bool { return theirs > ours })
}

func (c contest[Row]) judge(subject string, value func(Row) float64, beats func(theirs, ours float64) bool) {
	own, ran := find(c.rows, c.nameOf, c.ours)
	var winners []string
	for _, row := range c.rows {
		if name := c.nameOf(row); ran && isRival(name) && beats(value(row), value(own)) {
			winner := name + " " + figure(value(row))
			if caches.Named(name).DropsWrites {
				winner += " (it may drop writes)"
			}
			winners = append(winners, winner)
		}
	}
	c.wins.add(fmt.Sprintf("%s, against %s's %s", subject, c.ours, figure(value(own))), winners)
}
