package measure

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/result"
	"github.com/kura-cache/kura/benchmarks/internal/trace"
)

// Reference is a table of known hit ratios, which chooses the cells to replay and checks the outcome.
type Reference []trace.Expected

// exactColumns maps the results that involve no chance to the columns that they must reproduce.
var exactColumns = map[string]string{result.Optimal: "optimal", caches.KuraLRU: "lru"}

// Cells returns the table's cells that concern the traces in the given files and folders.
func (r Reference) Cells(paths []string, progress io.Writer) ([]Cell, error) {
	files, err := trace.Find(paths)
	if err != nil {
		return nil, err
	}
	files = slices.DeleteFunc(files, func(file string) bool {
		return !slices.ContainsFunc(r, func(row trace.Expected) bool { return row.Trace == trace.NameOf(file) })
	})
	traces, err := ReadTraces(files, progress)
	if err != nil {
		return nil, err
	}
	var cells []Cell
	for _, row := range r {
		if i := slices.IndexFunc(traces, func(t *trace.Trace) bool { return t.Name == row.Trace }); i >= 0 {
			cells = append(cells, Cell{traces[i], row.Capacity})
		}
	}
	if cells == nil {
		return nil, errors.New("the reference names none of the traces")
	}
	return cells, nil
}

func (r Reference) at(row result.HitRatio) map[string]float64 {
	for _, expected := range r {
		if expected.Trace == row.Trace && expected.Capacity == row.Capacity {
			return expected.Percent
		}
	}
	return nil
}

// Check compares the exact results among rows with the table, to two decimal places. It returns
// how many it compared in each column, and an error that lists those that differ.
func (r Reference) Check(rows []result.HitRatio) (map[string]int, error) {
	checked := make(map[string]int)
	var mismatches []error
	for _, row := range rows {
		column, exact := exactColumns[row.Cache]
		want, known := r.at(row)[column]
		if !exact || !known {
			continue
		}
		checked[column]++
		if got, want := fmt.Sprintf("%.2f", row.Percent), fmt.Sprintf("%.2f", want); got != want {
			mismatches = append(mismatches, fmt.Errorf("%s at %d: %s is %s, and the reference has %s", row.Trace, row.Capacity, row.Cache, got, want))
		}
	}
	return checked, errors.Join(mismatches...)
}

// Borrow returns the table's figures for the cells of rows and the caches that rows lack, each
// named with a "*" after it.
func (r Reference) Borrow(rows []result.HitRatio) []result.HitRatio {
	replayed := make(map[string]bool)
	for _, row := range rows {
		replayed[row.Cache] = true
	}
	var borrowed []result.HitRatio
	for _, row := range rows {
		if row.Cache != result.Optimal {
			continue
		}
		known := r.at(row)
		for _, column := range slices.Sorted(maps.Keys(known)) {
			if !replayed[column] && (column != "lru" || !replayed["golang-lru"]) {
				row.Cache, row.Percent = column+"*", known[column]
				borrowed = append(borrowed, row)
			}
		}
	}
	return borrowed
}
