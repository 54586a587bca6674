// Package suite is what the benchmark commands share: their flags, and the running and printing of
// sections.
package suite

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/measure"
	"github.com/kura-cache/kura/benchmarks/internal/report"
	"github.com/kura-cache/kura/benchmarks/internal/result"
	"github.com/kura-cache/kura/benchmarks/internal/workload"
)

// Section names one kind of measurement.
type Section string

// The sections.
const (
	Throughput Section = "throughput"
	HitRatio   Section = "hitratio"
	Memory     Section = "memory"
	Latency    Section = "latency"
	HTTP       Section = "http"
	Arena      Section = "arena"
	Traces     Section = "traces"
)

// MaxGoroutines is the most that a flag may ask for.
const MaxGoroutines = 100_000

// Suite is a choice of sections and their settings.
type Suite struct {
	Sections []Section
	measure.Settings
	// TraceCells reads what the Traces section replays. It is called only then, because traces in
	// the heap would slow the collector's pace in the other sections.
	TraceCells func() ([]measure.Cell, error)
}

// New returns a suite of the given sections with default settings.
func New(sections ...Section) *Suite {
	return &Suite{Sections: sections, Settings: measure.Settings{
		Caches:        caches.All(),
		Workloads:     measure.Workloads(),
		Features:      []measure.Features{measure.WithFeatures, measure.WithoutFeatures},
		Goroutines:    runtime.GOMAXPROCS(0),
		Rounds:        5,
		Round:         100 * time.Millisecond,
		MemoryEntries: 1_000_000,
		ArenaEntries:  5_000_000,
		Progress:      &stopwatch{os.Stderr, time.Now()},
	}}
}

// Flags defines the flags that change the suite. They offer its sections and the optional ones.
func (s *Suite) Flags(flags *flag.FlagSet, optional ...Section) {
	const fewestEntries, mostEntries = 10_000, 100_000_000
	choiceFlag(flags, &s.Sections, "sections", slices.Concat(s.Sections, optional), func(s Section) string { return string(s) })
	CachesFlag(flags, &s.Caches)
	choiceFlag(flags, &s.Workloads, "workloads", s.Workloads, func(w measure.Workload) string { return w.Name })
	choiceFlag(flags, &s.Features, "features", s.Features, func(f measure.Features) string { return string(f) })
	flags.BoolVar(&s.IntKeys, "int-keys", false, "measure throughput with uint64 keys in place of strings")
	CountFlag(flags, &s.Goroutines, "goroutines", 1, MaxGoroutines, "the `number` of goroutines that send requests")
	CountFlag(flags, &s.Rounds, "rounds", 1, 1000, "the `number` of rounds that a figure is the median of")
	flags.DurationVar(&s.Round, "duration", s.Round, "the length of a round")
	CountFlag(flags, &s.MemoryEntries, "memory-entries", fewestEntries, mostEntries, "the `number` of entries in the memory section")
	CountFlag(flags, &s.ArenaEntries, "arena-entries", fewestEntries, mostEntries, "the `number` of entries in the arena section")
}

// Run measures each section into results and prints its tables. After each it calls done.
func (s *Suite) Run(results *result.Results, out io.Writer, done func() error) error {
	const longestRound = 10 * time.Second
	if s.Round <= 0 || s.Round > longestRound {
		return fmt.Errorf("-duration is %v; it must be above 0 and at most %v", s.Round, longestRound)
	}
	fmt.Fprintln(out, measure.Machine())
	for _, section := range s.Sections {
		if err := s.run(section, results, out); err != nil {
			return fmt.Errorf("%s: %w", section, err)
		}
		if err := done(); err != nil {
			return err
		}
	}
	usedCaches := slices.ContainsFunc(s.Sections, func(section Section) bool { return section != HTTP && section != Arena })
	if caveats := report.Caveats(s.Caches); usedCaches && caveats != nil {
		fmt.Fprint(out, "\n== Where the terms are not equal ==\n")
		for _, caveat := range caveats {
			fmt.Fprint(out, report.Bullet(caveat))
		}
	}
	if summary := report.SummaryTable(results); summary.Rows != nil {
		fmt.Fprint(out, "\n== Summary ==\n"+summary.Text())
	}
	return nil
}

func (s *Suite) run(section Section, r *result.Results, out io.Writer) (err error) {
	replay := measure.Replay{Caches: s.Caches, Goroutines: 1, Progress: s.Progress}
	switch section {
	case Throughput:
		if r.Throughput, err = measure.Throughput(s.Settings); err == nil {
			Print(out, "Throughput", r.Throughput.Method, report.ThroughputTables(r.Throughput.Rows)...)
		}
	case HitRatio:
		if r.Synthetic, err = replay.HitRatios(measure.Cells(workload.Synthetic(), workload.SyntheticCapacities())); err == nil {
			Print(out, "Hit ratio on synthetic traces", r.Synthetic.Method, report.HitRatioTable(r.Synthetic.Rows))
		}
	case Traces:
		if err = s.replayTraces(replay, r); err == nil {
			Print(out, "Hit ratio on real traces", r.Traces.Method, report.HitRatioTable(r.Traces.Rows))
			fmt.Fprint(out, report.SharedNote(r))
		}
	case Memory:
		if r.Memory, err = measure.Memory(s.Settings); err == nil {
			Print(out, "Memory", r.Memory.Method, report.MemoryTable(r.Memory.Rows))
		}
	case Latency:
		if r.Latency, err = measure.Latency(s.Settings); err == nil {
			Print(out, "Latency", r.Latency.Method, report.LatencyTable(r.Latency.Rows))
		}
	case HTTP:
		if r.HTTP, err = measure.HTTP(s.Settings); err == nil {
			Print(out, "HTTP", r.HTTP.Method, report.HTTPTable(r.HTTP.Rows))
		}
	case Arena:
		if r.Arena, err = measure.Arena(s.Settings); err == nil {
			Print(out, "Arena", r.Arena.Method, report.ArenaTable(r.Arena.Rows))
		}
	default:
		err = errors.New("there is no such section")
	}
	return err
}

// longTrace is the fewest requests that goroutines can share without changing the pattern much.
const longTrace = 500_000

func (s *Suite) replayTraces(replay measure.Replay, r *result.Results) error {
	cells, err := s.TraceCells()
	if err != nil {
		return err
	}
	if r.Traces, err = replay.HitRatios(cells); err != nil {
		return err
	}
	r.Shared = nil
	if long := slices.DeleteFunc(cells, func(c measure.Cell) bool { return len(c.Trace.Requests) < longTrace }); len(long) > 0 {
		replay.Caches, replay.Goroutines = []caches.Kind{caches.Named(caches.Kura)}, result.Sharers
		r.Shared, err = replay.HitRatios(long)
	}
	return err
}

// Print writes a section for a terminal.
func Print(out io.Writer, heading, method string, tables ...report.Table) {
	fmt.Fprintf(out, "\n== %s ==\n%s", heading, report.Wrap(method, ""))
	for _, table := range tables {
		fmt.Fprint(out, "\n"+table.Text())
	}
	fmt.Fprintln(out)
}

// stopwatch starts each write, which must be a whole line, with the time so far.
type stopwatch struct {
	out   io.Writer
	began time.Time
}

func (s *stopwatch) Write(line []byte) (int, error) {
	seconds := int(time.Since(s.began).Seconds())
	if _, err := fmt.Fprintf(s.out, "[%d:%02d] %s", seconds/60, seconds%60, line); err != nil {
		return 0, err
	}
	return len(line), nil
}
