package measure

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strconv"
	"time"

	parapet "github.com/moonrhythm/parapet/pkg/cache"

	"github.com/kura-cache/kura/benchmarks/internal/caches"
	"github.com/kura-cache/kura/benchmarks/internal/result"
	"github.com/kura-cache/kura/middleware"
)

const bodySize = 1 << 10

// origin is the handler behind the caches.
type origin struct {
	body   []byte
	length string
	calls  int
}

func (o *origin) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	o.calls++
	w.Header().Set("Content-Type", "text/plain")
	w.Header().Set("Cache-Control", "public, max-age=3600")
	w.Header().Set("Content-Length", o.length)
	_, _ = w.Write(o.body)
}

// sink is a ResponseWriter that does as little as it can.
type sink struct {
	header  http.Header
	written int
}

func (s *sink) Header() http.Header { return s.header }
func (s *sink) WriteHeader(int)     {}

func (s *sink) Write(p []byte) (int, error) {
	s.written += len(p)
	return len(p), nil
}

// HTTP measures a hit in Kura's middleware and in parapet's, beside the handler alone.
func HTTP(s Settings) (*result.Section[result.HTTP], error) {
	s.progress("http: 3 handlers")
	cfg := middleware.DefaultConfig()
	ours, err := middleware.New(cfg)
	if err != nil {
		return nil, err
	}
	defer ours.Close()
	theirs := parapet.New(parapet.NewMemory(cfg.MaxBytes), parapet.Options{})
	next := &origin{body: bytes.Repeat([]byte("k"), bodySize), length: strconv.Itoa(bodySize)}
	names := []string{caches.Kura, "parapet", result.Bare}
	handlers := []http.Handler{ours.Middleware(next), theirs.ServeHandler(next), next}

	request := httptest.NewRequest(http.MethodGet, "http://example.com/api/products/42?view=full", nil)
	samples, err := alternate(s.Rounds, len(handlers), func(i int) (result.HTTP, error) {
		handlers[i].ServeHTTP(httptest.NewRecorder(), request)
		next.calls = 0
		cost, whole := serve(handlers[i], request, 2*s.Round)
		if !whole || (next.calls > 0 && names[i] != result.Bare) {
			return cost, fmt.Errorf("%s did not answer every request with the whole stored body", names[i])
		}
		return cost, nil
	})
	if err != nil {
		return nil, err
	}
	rows := make([]result.HTTP, len(names))
	for i, name := range names {
		rows[i] = result.HTTP{
			Handler: name,
			Nanos:   median(samples[i], func(h result.HTTP) float64 { return h.Nanos }),
			Allocs:  median(samples[i], func(h result.HTTP) float64 { return h.Allocs }),
			Bytes:   median(samples[i], func(h result.HTTP) float64 { return h.Bytes }),
		}
	}
	return newSection(rows, "One goroutine repeats a GET for a stored 1 KiB response, with no network, into a ResponseWriter "+
		"that discards the body. Kura's middleware has its default settings, parapet's `pkg/cache` has its memory "+
		"storage, and the bare handler sets three headers and writes the same bytes. A figure is the median of %d rounds of %v.",
		s.Rounds, 2*s.Round), nil
}

// serve repeats a request for the given time. It returns the cost of one, and whether all got a whole body.
func serve(handler http.Handler, request *http.Request, length time.Duration) (cost result.HTTP, whole bool) {
	w := &sink{header: make(http.Header)}
	var (
		served  int
		elapsed time.Duration
	)
	runtime.GC()
	objects, size := allocated(func() {
		for began := time.Now(); elapsed < length; elapsed = time.Since(began) {
			for range batchSize {
				clear(w.header)
				handler.ServeHTTP(w, request)
			}
			served += batchSize
		}
	})
	cost = result.HTTP{Nanos: float64(elapsed) / float64(served), Allocs: ratio(objects, served), Bytes: ratio(size, served)}
	return cost, w.written == served*bodySize
}
