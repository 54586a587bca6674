package kuraredis

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/contrib/redis/internal/redisserver"
)

// patience bounds every wait for something that must happen. Only a failing
// test uses it up.
const patience = 30 * time.Second

func TestMain(m *testing.M) {
	redis.SetLogger(quietLogger{})
	os.Exit(m.Run())
}

// quietLogger hides go-redis's notes on the connections that tests break.
type quietLogger struct{}

func (quietLogger) Printf(context.Context, string, ...any) {}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}

func launch(t testing.TB, start func(...string) (*redisserver.Server, error), config ...string) *redisserver.Server {
	t.Helper()
	redisserver.Need(t)
	s, err := start(config...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Stop()) })
	return s
}

func startServer(t testing.TB) *redisserver.Server { return launch(t, redisserver.Start) }

func closing[C redis.UniversalClient](t testing.TB, client C) C {
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func dial(t testing.TB, addr string) *redis.Client {
	return closing(t, redis.NewClient(&redis.Options{Addr: addr}))
}

// A deployment is a running Redis of some shape.
type deployment struct {
	primaries []*redisserver.Server
	connect   func() redis.UniversalClient
}

func startStandalone(t testing.TB, protocol int) deployment {
	s := startServer(t)
	return deployment{[]*redisserver.Server{s}, func() redis.UniversalClient {
		return closing(t, redis.NewClient(&redis.Options{Addr: s.Addr(), Protocol: protocol}))
	}}
}

// startCluster starts three primaries that share the slots equally. The cluster
// goes on serving the others' slots when one is down.
func startCluster(t testing.TB) deployment {
	const nodes, slots = 3, 16384
	var d deployment
	var addrs []string
	for i := range nodes {
		s := startNode(t)
		admin := dial(t, s.Addr())
		require.NoError(t, admin.ClusterAddSlotsRange(t.Context(), i*slots/nodes, (i+1)*slots/nodes-1).Err())
		require.NoError(t, admin.Do(t.Context(), "cluster", "set-config-epoch", i+1).Err())
		d.meet(t, s)
		d.primaries, addrs = append(d.primaries, s), append(addrs, s.Addr())
	}
	for _, s := range d.primaries {
		awaitNode(t, s)
	}
	d.connect = func() redis.UniversalClient {
		return closing(t, redis.NewClusterClient(&redis.ClusterOptions{Addrs: addrs}))
	}
	return d
}

func startNode(t testing.TB) *redisserver.Server {
	return launch(t, redisserver.StartNode, "cluster-require-full-coverage no", "enable-debug-command local")
}

func (d deployment) meet(t testing.TB, node *redisserver.Server) {
	admin := dial(t, node.Addr())
	for _, p := range d.primaries {
		require.NoError(t, admin.Do(t.Context(), "cluster", "meet", redisserver.Host, p.Port, p.BusPort).Err())
	}
}

func awaitNode(t testing.TB, node *redisserver.Server) {
	admin := dial(t, node.Addr())
	eventually(t, "the node serves", func() bool {
		info := admin.ClusterInfo(t.Context()).Val()
		return strings.Contains(info, "cluster_state:ok") && strings.Contains(info, "cluster_slots_ok:16384")
	})
}

// A watched deployment is a primary and its standby under one Sentinel.
type watched struct {
	deployment
	standby  *redisserver.Server
	sentinel *redis.SentinelClient
}

const primaryName = "main"

func startSentinel(t testing.TB) watched {
	primary := startServer(t)
	standby := launch(t, redisserver.Start, fmt.Sprintf("replicaof %s %d", redisserver.Host, primary.Port))
	admin := dial(t, standby.Addr())
	eventually(t, "the standby is in sync", func() bool {
		return strings.Contains(admin.Info(t.Context(), "replication").Val(), "master_link_status:up")
	})
	s := launch(t, redisserver.StartSentinel, fmt.Sprintf("sentinel monitor %s %s %d 1", primaryName, redisserver.Host, primary.Port))
	sentinel := redis.NewSentinelClient(&redis.Options{Addr: s.Addr()})
	t.Cleanup(func() { _ = sentinel.Close() })
	connect := func() redis.UniversalClient {
		return closing(t, redis.NewFailoverClient(&redis.FailoverOptions{MasterName: primaryName, SentinelAddrs: []string{s.Addr()}}))
	}
	return watched{deployment{[]*redisserver.Server{primary}, connect}, standby, sentinel}
}

// failOver promotes the standby. The old primary stays up, and for some seconds
// goes on believing that it is the primary.
func (w watched) failOver(t testing.TB) {
	eventually(t, "Sentinel accepts a failover", func() bool { return w.sentinel.Failover(t.Context(), primaryName).Err() == nil })
	eventually(t, "Sentinel names the standby", func() bool {
		addr := w.sentinel.GetMasterAddrByName(t.Context(), primaryName).Val()
		return len(addr) == 2 && addr[1] == strconv.Itoa(w.standby.Port)
	})
}

// onEachDeployment runs test against every shape of Redis.
func onEachDeployment(t *testing.T, test func(*testing.T, deployment)) {
	redisserver.Need(t)
	t.Parallel()
	for name, start := range map[string]func(testing.TB) deployment{
		"RESP2":    func(t testing.TB) deployment { return startStandalone(t, 2) },
		"RESP3":    func(t testing.TB) deployment { return startStandalone(t, 3) },
		"Cluster":  startCluster,
		"Sentinel": func(t testing.TB) deployment { return startSentinel(t).deployment },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t))
		})
	}
}
