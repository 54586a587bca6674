// Command httpserver is a small API with a slow handler behind the cache.
//
//	go run ./examples/httpserver        # serves on 127.0.0.1:8080
//	go run ./examples/httpserver -demo  # shows a miss, a hit, a 304 and a purge, then exits
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/kura-cache/kura/middleware"
)

// queryTime stands for the database behind the API.
const queryTime = 200 * time.Millisecond

func main() {
	port := flag.Int("port", 8080, "the loopback `port` to listen on")
	demo := flag.Bool("demo", false, "make a few requests on a free port and exit")
	flag.Parse()
	if *demo {
		*port = 0
	}
	if err := run(*port, *demo, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(port int, demo bool, out io.Writer) error {
	cache, err := middleware.New(middleware.DefaultConfig())
	if err != nil {
		return err
	}
	defer cache.Close()

	listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", port))
	if err != nil {
		return err
	}
	server := &http.Server{Handler: routes(cache), ReadHeaderTimeout: 10 * time.Second}
	defer server.Close()

	base := "http://" + listener.Addr().String()
	if demo {
		go func() { _ = server.Serve(listener) }() // it ends when the server is closed
		return showDemo(out, base)
	}
	fmt.Fprintf(out, "Try:\n  curl -i %[1]s/api/users/1\n  curl -X POST '%[1]s/purge?tag=user-1'\n"+
		"  curl -X POST '%[1]s/purge?path=/api/users/*'\n  curl %[1]s/stats\n", base)
	return server.Serve(listener)
}

func routes(cache *middleware.Cache) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /api/users/{id}", cache.Middleware(http.HandlerFunc(getUser)))

	// A real service puts these two behind authentication.
	mux.HandleFunc("POST /purge", func(w http.ResponseWriter, r *http.Request) {
		purge := middleware.Purge{Pattern: r.URL.Query().Get("path"), Tags: r.URL.Query()["tag"]}
		if purge.Pattern == "" && len(purge.Tags) == 0 {
			http.Error(w, "give a path pattern or a tag, as in /purge?path=/api/users/*", http.StatusBadRequest)
			return
		}
		writeJSON(w, map[string]int{"purged": cache.Purge(purge)})
	})
	mux.HandleFunc("GET /stats", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, cache.Stats()) })
	return mux
}

func getUser(w http.ResponseWriter, r *http.Request) {
	select {
	case <-time.After(queryTime):
	case <-r.Context().Done():
		return
	}
	id := r.PathValue("id")
	w.Header().Set("Cache-Control", "max-age=60")
	w.Header().Set("Cache-Tag", "users, user-"+url.QueryEscape(id))
	writeJSON(w, map[string]string{"id": id, "name": "User " + id})
}

func writeJSON[T any](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	if err := json.NewEncoder(w).Encode(value); err != nil {
		log.Print(err)
	}
}
