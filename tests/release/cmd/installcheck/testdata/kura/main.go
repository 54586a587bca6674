// This program uses each package of the root module.
package main

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/kura-cache/kura"
	"github.com/kura-cache/kura/arena"
	"github.com/kura-cache/kura/middleware"
)

func main() {
	c := kura.NewWithDefaults[string, int]()
	defer c.Close()
	check(c.Set("answer", 42, time.Hour))
	if v, _ := c.Get("answer"); v != 42 {
		log.Fatalf("the cache returned %d", v)
	}

	a, err := arena.New(arena.Config{MaxBytes: 16 << 20})
	check(err)
	defer a.Close()
	check(a.Set("answer", []byte("42"), time.Hour))
	if v, _ := a.Get("answer"); string(v) != "42" {
		log.Fatalf("the arena returned %q", v)
	}

	m, err := middleware.New(middleware.DefaultConfig())
	check(err)
	defer m.Close()
	handler := m.Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "42") }))
	for _, want := range []string{"MISS", "HIT"} {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/answer", nil))
		if got := w.Header().Get("X-Cache"); got != want || w.Body.String() != "42" {
			log.Fatalf("got %s with body %q, want %s", got, w.Body, want)
		}
	}
	fmt.Println("a hit from the cache, the arena and the middleware")
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
