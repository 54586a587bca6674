// This program scrapes a cache's metrics.
package main

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/kura-cache/kura"
	kuraprom "github.com/kura-cache/kura/contrib/prometheus"
)

func main() {
	cache := kura.NewWithDefaults[string, int]()
	defer cache.Close()
	prometheus.MustRegister(kuraprom.NewCollector("answers", cache))
	cache.Get("absent")

	w := httptest.NewRecorder()
	promhttp.Handler().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	const want = `kura_cache_misses_total{cache="answers"} 1`
	if !strings.Contains(w.Body.String(), want+"\n") {
		log.Fatalf("the scrape lacks %s:\n%s", want, w.Body)
	}
	fmt.Println("a scrape counted the cache's miss")
}
