package main

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

// showDemo walks one response through the cache, printing a line for each request.
func showDemo(out io.Writer, base string) error {
	const user = "/api/users/1"
	var etag string
	for _, step := range []struct {
		what, method, path string
		conditional        bool
	}{
		{"first request", http.MethodGet, user, false},
		{"again", http.MethodGet, user, false},
		{"with its ETag", http.MethodGet, user, true},
		{"purge", http.MethodPost, "/purge?path=/api/users/*", false},
		{"after the purge", http.MethodGet, user, false},
	} {
		r, err := http.NewRequest(step.method, base+step.path, nil)
		if err != nil {
			return err
		}
		if step.conditional {
			r.Header.Set("If-None-Match", etag)
		}
		began := time.Now()
		response, err := http.DefaultClient.Do(r)
		if err != nil {
			return err
		}
		body, err := io.ReadAll(response.Body)
		response.Body.Close()
		if err != nil {
			return err
		}
		etag = response.Header.Get("ETag")
		fmt.Fprintf(out, "%-16s %-4s %-25s %d %-4s %6.1f ms  %s\n", step.what, step.method, step.path,
			response.StatusCode, response.Header.Get("X-Cache"), time.Since(began).Seconds()*1000, strings.TrimSpace(string(body)))
	}
	return nil
}
