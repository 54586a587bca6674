// Package result holds what the benchmarks measured, in the form in which it is saved.
package result

// Results has a section for each kind of measurement. One that has not been run is nil.
type Results struct {
	Format int `json:"format"`
	// Versions maps each rival's module to its version in the latest run.
	Versions map[string]string `json:"versions,omitempty"`

	Throughput *Section[Throughput] `json:"throughput,omitempty"`
	Synthetic  *Section[HitRatio]   `json:"synthetic,omitempty"`
	Traces     *Section[HitRatio]   `json:"traces,omitempty"`
	// Shared is the long ones among the traces, each replayed by Sharers goroutines.
	Shared  *Section[HitRatio] `json:"shared,omitempty"`
	Memory  *Section[Memory]   `json:"memory,omitempty"`
	Latency *Section[Latency]  `json:"latency,omitempty"`
	HTTP    *Section[HTTP]     `json:"http,omitempty"`
	Arena   *Section[Arena]    `json:"arena,omitempty"`
}

// Sharers is the number of goroutines behind Results.Shared.
const Sharers = 4

// Section is the outcome of one kind of measurement. Sections can be rerun apart, so each records
// where it ran.
type Section[Row any] struct {
	Machine string `json:"machine"`
	// Method describes the measurement with the settings that it ran with.
	Method string `json:"method"`
	Rows   []Row  `json:"rows"`
}

// Featured is the Throughput.Group of the headline figures.
const Featured = "with TTL and statistics"

// Throughput is one cache's speed on one workload.
type Throughput struct {
	// Group names the workloads that share a capacity and features.
	Group    string  `json:"group"`
	Workload string  `json:"workload"`
	Cache    string  `json:"cache"`
	Mops     float64 `json:"mops"`   // millions of operations a second
	Spread   float64 `json:"spread"` // the rounds' median distance from Mops, in percent
	Hits     float64 `json:"hits"`   // percent
	Allocs   float64 `json:"allocs"` // for each operation
}

// Optimal stands in HitRatio.Cache for Belady's rule.
const Optimal = "optimal"

// HitRatio is one cache's share of hits on one trace at one capacity.
type HitRatio struct {
	Trace    string  `json:"trace"`
	Capacity int     `json:"capacity"`
	Cache    string  `json:"cache"`
	Percent  float64 `json:"percent"`
}

// Memory is one cache's heap for each entry that it holds, in bytes.
type Memory struct {
	Cache  string  `json:"cache"`
	Filled float64 `json:"filled"`
	// Evicting is measured after the cache has had to evict. It is 0 for one that never does.
	Evicting float64 `json:"evicting"`
}

// Latency is the distribution of one cache's time for a Set, in nanoseconds.
type Latency struct {
	Cache string  `json:"cache"`
	P50   float64 `json:"p50"`
	P99   float64 `json:"p99"`
	P999  float64 `json:"p999"`
	Max   float64 `json:"max"`
}

// Bare stands in HTTP.Handler for the handler with no cache in front.
const Bare = "bare handler"

// HTTP is the cost of one request to one handler.
type HTTP struct {
	Handler string  `json:"handler"`
	Nanos   float64 `json:"nanos"`
	Allocs  float64 `json:"allocs"`
	Bytes   float64 `json:"bytes"`
}

// Arena is how one cache of byte values does when it is large.
type Arena struct {
	Cache     string  `json:"cache"`
	HeapMiB   float64 `json:"heapMiB"`
	Entries   int     `json:"entries"`
	GCMillis  float64 `json:"gcMillis"`
	SetAllocs float64 `json:"setAllocs"`
	GetAllocs float64 `json:"getAllocs"`
	MixMops   float64 `json:"mixMops"`
	MixHits   float64 `json:"mixHits"`  // percent
	HitRatio  float64 `json:"hitRatio"` // percent
}
