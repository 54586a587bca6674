package middleware_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/kura-cache/kura/middleware"
)

func Example() {
	c, err := middleware.New(middleware.DefaultConfig())
	if err != nil {
		panic(err)
	}
	defer c.Close()

	api := c.Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Cache-Tag", "users")
		fmt.Fprintln(w, `{"name":"Ada"}`)
	}))
	get := func() {
		w := httptest.NewRecorder()
		api.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/api/users/1", nil))
		fmt.Println(w.Header().Get("X-Cache"))
	}

	get()
	get()
	fmt.Println(c.Invalidate("/api/users/*"), "purged by path")
	get()
	fmt.Println(c.InvalidateTags("users"), "purged by tag")
	// Output:
	// MISS
	// HIT
	// 1 purged by path
	// MISS
	// 1 purged by tag
}

func ExampleKeyWithSortedQuery() {
	key := middleware.KeyWithSortedQuery("utm_*")
	fmt.Println(key(httptest.NewRequest(http.MethodGet, "https://example.com/shoes?size=9&utm_source=mail&colour=red", nil)))
	// Output: GET https://example.com/shoes?colour=red&size=9
}
