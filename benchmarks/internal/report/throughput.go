package report

import (
	"fmt"
	"slices"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/result"
)

func throughputGroup(r result.Throughput) string    { return r.Group }
func throughputWorkload(r result.Throughput) string { return r.Workload }
func throughputCache(r result.Throughput) string    { return r.Cache }

// ThroughputTables returns tables of speed, ratios and allocations for each group of workloads.
func ThroughputTables(rows []result.Throughput) []Table {
	var tables []Table
	for _, group := range groups(rows, throughputGroup) {
		tables = append(tables, groupTables(group)...)
	}
	return tables
}

func groupTables(rows []result.Throughput) []Table {
	header := append([]string{"cache"}, distinct(rows, throughputWorkload)...)
	group := rows[0].Group
	speed := Table{Title: "Millions of operations a second, and hit ratio, " + group, Header: header, Note: spreadNote(rows)}
	ratios := Table{Title: "Speed of kura over that of each cache, " + group, Header: header}
	allocs := Table{Title: "Allocations for each operation, " + group, Header: header}

	names := distinct(rows, throughputCache)
	across := func(cell func(workload []result.Throughput) string) []string {
		var cells []string
		for _, workload := range groups(rows, throughputWorkload) {
			cells = append(cells, cell(workload))
		}
		return cells
	}
	of := func(workload []result.Throughput, name string) result.Throughput {
		row, _ := find(workload, throughputCache, name)
		return row
	}
	compare := func(label, ours, theirs string) {
		if ours != theirs && slices.Contains(names, ours) && slices.Contains(names, theirs) {
			ratios.add(label, across(func(w []result.Throughput) string { return times(of(w, ours).Mops, of(w, theirs).Mops) })...)
		}
	}
	for _, name := range names {
		speed.add(name, across(func(w []result.Throughput) string {
			return fmt.Sprintf("%s %6s", figure(of(w, name).Mops), fmt.Sprintf("(%.0f%%)", of(w, name).Hits))
		})...)
		allocs.add(name, across(func(w []result.Throughput) string { return allocations(of(w, name).Allocs) })...)
		compare(name, caches.Kura, name)
	}
	compare(caches.KuraLRU+" over "+caches.Phuslu, caches.KuraLRU, caches.Phuslu)
	if ratios.Rows == nil {
		return []Table{speed, allocs}
	}
	return []Table{speed, ratios, allocs}
}

func spreadNote(rows []result.Throughput) string {
	spreads := make([]float64, len(rows))
	for i, row := range rows {
		spreads[i] = row.Spread
	}
	slices.Sort(spreads)
	if spreads[len(spreads)-1] == 0 {
		return "" // there was only one round
	}
	return fmt.Sprintf("A typical round is within %.0f%% of its median; in the noisiest cell, %.0f%%.",
		spreads[len(spreads)/2], spreads[len(spreads)-1])
}
