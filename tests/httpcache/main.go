// Command httpcache is the cache that run.sh tests: the middleware in front of
// httputil.ReverseProxy. It listens on a free loopback port and prints its URL.
package main

import (
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"time"

	"github.com/kura-cache/kura/middleware"
)

func main() {
	originPort := flag.Int("origin-port", 0, "the loopback `port` of the suite's server")
	flag.Parse()
	log.Fatal(serve(*originPort))
}

func serve(originPort int) error {
	if originPort <= 0 {
		return fmt.Errorf("-origin-port is %d; it must be a port", originPort)
	}
	cfg := middleware.DefaultConfig()
	cfg.DefaultTTL = 0
	cache, err := middleware.New(cfg)
	if err != nil {
		return err
	}
	defer cache.Close()

	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: fmt.Sprintf("127.0.0.1:%d", originPort)})
	// By default the transport would decode bodies, and retry when the origin drops a
	// reused connection. The suite would see either as the cache's doing.
	proxy.Transport = &http.Transport{DisableCompression: true, DisableKeepAlives: true}

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Printf("Listening on http://%s/\n", listener.Addr())
	server := &http.Server{Handler: cache.Middleware(proxy), ReadHeaderTimeout: time.Minute}
	return server.Serve(listener)
}
