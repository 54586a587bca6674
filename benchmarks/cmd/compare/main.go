// Compare measures Kura beside its rivals and prints the tables. It takes about five minutes on two
// cores; flags narrow it down:
//
//	go run ./cmd/compare -sections throughput -caches kura,otter -features ttl
//	go run ./cmd/compare -sections arena -arena-entries 500000
package main

import (
	"flag"
	"os"

	"github.com/kura-cache/kura/benchmarks/internal/result"
	"github.com/kura-cache/kura/benchmarks/internal/suite"
)

func main() {
	s := suite.New(suite.Throughput, suite.HitRatio, suite.Memory, suite.Latency, suite.HTTP)
	s.Flags(flag.CommandLine, suite.Arena)
	suite.Main("compare", func() error {
		return s.Run(new(result.Results), os.Stdout, func() error { return nil })
	})
}
