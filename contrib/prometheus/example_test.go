package kuraprom_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/kura-cache/kura"
	kuraprom "github.com/kura-cache/kura/contrib/prometheus"
)

func Example() {
	users := kura.NewWithDefaults[int, string]()
	defer users.Close()

	registry := prometheus.NewRegistry()
	registry.MustRegister(kuraprom.NewCollector("users", users))
	metrics := promhttp.HandlerFor(registry, promhttp.HandlerOpts{})

	users.Get(7)

	scrape := httptest.NewRecorder()
	metrics.ServeHTTP(scrape, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(scrape.Body.String()) {
		if strings.HasPrefix(line, "kura_cache_misses_total") {
			fmt.Print(line)
		}
	}
	// Output: kura_cache_misses_total{cache="users"} 1
}
