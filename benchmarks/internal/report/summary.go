package report

import (
	"fmt"
	"slices"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/chart"
	"github.com/kura-cache/kura/benchmarks/internal/result"
)

// headline is one measurement that sums a section up.
type headline struct {
	name, unit  string
	lowerIsBest bool
	// of returns a cache's figure and its label. The figure is 0 if the cache has none.
	of func(cache string) chart.Bar
}

func headlines(r *result.Results) []headline {
	speed := func(name, workload string) headline {
		rows := where(rowsOf(r.Throughput), func(t result.Throughput) bool { return t.Group == result.Featured && t.Workload == workload })
		return headline{name: name, unit: "Mops/s", of: func(cache string) chart.Bar {
			row, _ := find(rows, throughputCache, cache)
			return speedBar(row)
		}}
	}
	bar := func(value float64) chart.Bar { return chart.Bar{Value: value, Label: figure(value)} }
	cells := groups(rowsOf(r.Traces), hitRatioCell)
	return []headline{
		speed("read", "read"),
		speed("90/10", "90/10"),
		speed("70/30", "70/30"),
		speed("write", "write"),
		speed("cache-aside", "aside"),
		{name: "real traces", unit: "% of optimal", of: func(cache string) chart.Bar {
			value, _ := score(cells, cache)
			return bar(value)
		}},
		{name: "heap", unit: "bytes an entry", lowerIsBest: true, of: func(cache string) chart.Bar {
			row, _ := find(rowsOf(r.Memory), memoryCache, cache)
			return bar(max(row.Filled, row.Evicting))
		}},
		{name: "Set at p99.9", unit: "µs", lowerIsBest: true, of: func(cache string) chart.Bar {
			row, _ := find(rowsOf(r.Latency), latencyCache, cache)
			return bar(row.P999 / 1e3)
		}},
	}
}

// SummaryTable sets the default policy against otter, its closest rival, in each headline
// measurement that both have run.
func SummaryTable(r *result.Results) Table {
	table := Table{
		Title:  "Kura against otter",
		Header: []string{"measurement", caches.Kura, caches.Otter, "advantage"},
		Note: "An advantage above 1 favours kura. Speeds, heap and latency are with a TTL and statistics in both caches. " +
			"Mops/s is millions of operations a second, with the hit ratio in brackets where it is below 100%. " +
			"The heap is the larger of the figures before and after evicting.",
	}
	for _, h := range headlines(r) {
		ours, theirs := h.of(caches.Kura), h.of(caches.Otter)
		advantage := times(ours.Value, theirs.Value)
		if h.lowerIsBest {
			advantage = times(theirs.Value, ours.Value)
		}
		if advantage != missing {
			table.add(h.name+", "+h.unit, ours.Label, theirs.Label, advantage)
		}
	}
	return table
}

// overviewChart draws the default policy and every rival in the headline measurements.
func overviewChart(r *result.Results) string {
	measured := where(headlines(r), func(h headline) bool { return h.of(caches.Kura).Value > 0 })
	var names []string
	for _, kind := range caches.All() {
		ran := slices.ContainsFunc(measured, func(h headline) bool { return h.of(kind.Name).Value > 0 })
		if ran && (kind.Name == caches.Kura || isRival(kind.Name)) {
			names = append(names, kind.Name)
		}
	}
	bars := newBars("Kura beside its rivals", notMeasured, names)
	for _, h := range measured {
		bars.Subtitle = "↑ more is better, ↓ less is better. Hit ratios below 100% are in brackets. go-cache never evicts; ristretto may drop writes."
		panel := chart.BarPanel{Title: fmt.Sprintf("%s, %s ↑", h.name, h.unit)}
		if h.lowerIsBest {
			panel.Title = fmt.Sprintf("%s, %s ↓", h.name, h.unit)
		}
		for _, name := range names {
			panel.Bars = append(panel.Bars, h.of(name))
		}
		bars.Panels = append(bars.Panels, panel)
	}
	return bars.SVG()
}
