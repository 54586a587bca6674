package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"time"
)

const redisStartTimeout = 30 * time.Second

// A redisServer is a redis-server process on loopback. Where Redis is not
// installed it has no address.
type redisServer struct {
	addr string
	stop func()
}

func startRedis(ctx context.Context, dir string) (redisServer, error) {
	binary, err := exec.LookPath("redis-server")
	if err != nil {
		return redisServer{stop: func() {}}, nil
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return redisServer{}, err
	}
	addr := listener.Addr().(*net.TCPAddr)
	if err := listener.Close(); err != nil {
		return redisServer{}, err
	}

	ctx, kill := context.WithCancel(ctx)
	cmd := exec.CommandContext(ctx, binary, "--bind", "127.0.0.1", "--port", strconv.Itoa(addr.Port), "--save", "", "--dir", dir)
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		kill()
		return redisServer{}, fmt.Errorf("starting redis-server: %w", err)
	}
	server := redisServer{addr: addr.String(), stop: func() {
		kill()
		_ = cmd.Wait() // reports the kill
	}}

	// The log, unlike an open port, shows that it is this server that listens.
	defer time.AfterFunc(redisStartTimeout, kill).Stop()
	var log strings.Builder
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		if strings.Contains(lines.Text(), "Ready to accept connections") {
			go func() { _, _ = io.Copy(io.Discard, stdout) }()
			return server, nil
		}
		fmt.Fprintln(&log, lines.Text())
	}
	server.stop()
	return redisServer{}, fmt.Errorf("redis-server did not start:\n%s", &log)
}
