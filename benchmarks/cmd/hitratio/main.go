// Hitratio replays request traces against each of Kura's policies, its rivals and Belady's optimum.
//
//	go run ./cmd/hitratio -traces requests.txt.gz -capacities 1000,10000
//
// A trace has one key a line, plain or gzipped. Without -traces it replays synthetic ones.
//
// With -reference, a tab-separated table with the columns trace, capacity, optimal and lru chooses
// the cells, and the command fails unless it reproduces the last two. Further columns stand in for
// caches that are not replayed.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/measure"
	"github.com/kura-cache/kura/benchmarks/internal/report"
	"github.com/kura-cache/kura/benchmarks/internal/result"
	"github.com/kura-cache/kura/benchmarks/internal/suite"
	"github.com/kura-cache/kura/benchmarks/internal/trace"
	"github.com/kura-cache/kura/benchmarks/internal/workload"
)

type command struct {
	measure.Replay
	traces     suite.TracePaths
	reference  string
	capacities []int
}

func main() {
	c := newCommand(flag.CommandLine, os.Stderr)
	suite.Main("hitratio", func() error { return c.run(os.Stdout) })
}

func newCommand(flags *flag.FlagSet, progress io.Writer) *command {
	c := &command{Replay: measure.Replay{Caches: caches.Bounded(caches.All()), Goroutines: 1, Progress: progress}}
	c.traces.Flags(flags, "default synthetic traces, or the reference's folder")
	flags.StringVar(&c.reference, "reference", "", "take the cells from this tab-separated `file`, and check its optimal and lru columns")
	flags.Func("capacities", "a `list` of capacities in entries (default 1%, 5% and 25% of each trace's keys)", func(value string) error {
		for _, item := range suite.List(value) {
			if len(item) == 3 && item[0] == '0' {
				return fmt.Errorf("%q looks like part of a number; commas separate capacities, so write 10000 and not 10,000", item)
			}
			capacity, err := suite.AtLeast(item, 1)
			if err != nil {
				return err
			}
			c.capacities = append(c.capacities, capacity)
		}
		return nil
	})
	suite.CachesFlag(flags, &c.Caches)
	suite.CountFlag(flags, &c.Goroutines, "goroutines", 1, suite.MaxGoroutines, "the `number` of goroutines that share each replay")
	return c
}

func (c *command) run(out io.Writer) error {
	if c.reference != "" {
		return c.runReference(out)
	}
	cells, err := c.cells()
	if err != nil {
		return err
	}
	section, err := c.HitRatios(cells)
	if err != nil {
		return err
	}
	suite.Print(out, "Hit ratio", section.Method, report.HitRatioTable(section.Rows))
	return nil
}

func (c *command) cells() ([]measure.Cell, error) {
	if paths := c.traces.Paths(); paths != nil {
		traces, err := measure.ReadTraces(paths, c.Progress)
		return measure.Cells(traces, c.capacities), err
	}
	if c.capacities == nil {
		return measure.Cells(workload.Synthetic(), workload.SyntheticCapacities()), nil
	}
	return measure.Cells(workload.Synthetic(), c.capacities), nil
}

func (c *command) runReference(out io.Writer) error {
	if c.capacities != nil {
		return errors.New("-reference gives the capacities, so -capacities cannot be used with it")
	}
	rows, err := trace.ReadReference(c.reference)
	if err != nil {
		return err
	}
	reference, paths := measure.Reference(rows), c.traces.Paths()
	if paths == nil {
		paths = []string{filepath.Dir(c.reference)}
	}
	cells, err := reference.Cells(paths, c.Progress)
	if err != nil {
		return err
	}
	section, err := c.HitRatios(cells)
	if err != nil {
		return err
	}
	borrowed := reference.Borrow(section.Rows)
	if borrowed != nil {
		section.Method += " A column marked * is copied from the reference."
	}
	suite.Print(out, "Hit ratio", section.Method, report.HitRatioTable(slices.Concat(section.Rows, borrowed)))

	exact := section.Rows
	if c.Goroutines > 1 {
		// Sharing a replay reorders it, so only the optimum is still exact.
		exact = slices.DeleteFunc(exact, func(r result.HitRatio) bool { return r.Cache != result.Optimal })
	}
	checked, err := reference.Check(exact)
	if err != nil {
		return fmt.Errorf("the reference is not reproduced:\n%w", err)
	}
	fmt.Fprintf(out, "Replayed %d of the reference's %d cells. Its figures are reproduced to the last digit: %d for optimal, %d for lru.\n",
		len(cells), len(reference), checked["optimal"], checked["lru"])
	return nil
}
