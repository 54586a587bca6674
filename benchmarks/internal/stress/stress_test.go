package stress

import (
	"context"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura"
)

func assertFault(t *testing.T, f *faults, want string) {
	t.Helper()
	require.Len(t, f.list(), 1)
	assert.Contains(t, f.list()[0], want)
}

func TestUnknownPartIsAnError(t *testing.T) {
	assert.ErrorContains(t, Run(io.Discard, Options{Parts: []string{"mix", "htpp"}}), `unknown part "htpp"`)
}

func TestAFaultFailsItsStep(t *testing.T) {
	var out strings.Builder
	ok, err := runStep(&out, func(f *faults) string {
		f.add("lost %d", 1)
		f.add("lost %d", 2)
		return "row"
	})
	require.NoError(t, err)
	assert.False(t, ok)
	assert.Equal(t, "row\n  FAIL: lost 1 (2 like this)\n", out.String())
}

func TestDamagedPayloadsAreRecognised(t *testing.T) {
	data := newPayload(7, 42, 100)
	version, ok := readPayload(7, data)
	assert.True(t, ok)
	assert.EqualValues(t, 42, version)
	for name, damaged := range map[string][]byte{
		"empty":     nil,
		"cut short": data[:96],
		"torn":      append(data[:48:48], newPayload(7, 43, 100)[48:]...),
		"another's": newPayload(8, 42, 100),
	} {
		_, ok := readPayload(7, damaged)
		assert.False(t, ok, name)
	}
}

func TestLedgerCatchesBrokenPromises(t *testing.T) {
	const key = "shared/7"
	for want, misbehave := range map[string]func(*ledger, *value){
		"reported twice": func(l *ledger, v *value) {
			l.onRemove(key, v, kura.Replaced)
			l.onRemove(key, v, kura.Cleared)
		},
		"values stored and values reported differ": func(l *ledger, _ *value) {
			l.stored.Add(1)
			l.balance()
		},
		"OnEvict calls differ": func(l *ledger, v *value) {
			l.stored.Add(1)
			l.onRemove(key, v, kura.Evicted)
			l.balance()
		},
		"removal was reported": func(l *ledger, v *value) {
			l.onRemove(key, v, kura.Deleted)
			l.checkRead("Get", now()+1, key, v)
		},
		"that expired": func(l *ledger, v *value) {
			v.expiresBy.Store(1)
			l.checkRead("Get", 2, key, v)
		},
		"although its value stayed": func(l *ledger, v *value) {
			v.missed.Store(true)
			l.onRemove(key, v, kura.Replaced)
		},
		"not its own": func(l *ledger, v *value) { l.checkRead("Get", 1, "shared/8", v) },
	} {
		t.Run(want, func(t *testing.T) {
			l := &ledger{faults: new(faults)}
			misbehave(l, &value{data: newPayload(7, 0, kib)})
			assertFault(t, l.faults, want)
		})
	}
}

func TestAResponseFromBeforeAPurgeIsCaught(t *testing.T) {
	for _, protocol := range []string{"HTTP/1.1", "HTTP/2.0"} {
		s := &site{faults: new(faults)}
		stop := s.listen(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			assert.Equal(t, protocol, r.Proto)
			s.serveItem(w, r)
		}), protocol, 1)
		s.getItem(context.Background(), 3, 1)
		assert.Empty(t, s.list())
		s.purged[3].Store(1)
		s.getItem(context.Background(), 3, 1)
		assertFault(t, s.faults, "after the purge")
		stop()
	}
}

func TestGrowthIsCaught(t *testing.T) {
	assert.True(t, levelsOff([]int64{mib, 2 * mib, 2 * mib, 2*mib + kib}))
	assert.False(t, levelsOff([]int64{mib, 2 * mib, 3 * mib, 4 * mib}))

	flat := scaleResult{bytesPerEntry: 100, get: 50, set: 200}
	for want, change := range map[string]func(*scaleResult){
		"memory per entry": func(r *scaleResult) { r.bytesPerEntry *= 2 },
		"Get went":         func(r *scaleResult) { r.set *= 10 },
		"during the sweep": func(r *scaleResult) { r.sweep.slowestSet = 2 * time.Second },
	} {
		f, large := new(faults), flat
		change(&large)
		judgeMemory(f, flat, large)
		judgeTimings(f, flat, large)
		assertFault(t, f, want)
	}
}

func TestSlowWorkIsNotMistakenForABusyMachine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		assert.Zero(t, longestPause(func() { time.Sleep(time.Second) }))
	})
}

func TestQuantilesAreWithinAQuarter(t *testing.T) {
	var h histogram
	for d := range 10_000 * time.Nanosecond {
		h.record(d)
	}
	for _, q := range []float64{0.001, 0.5, 0.99, 1} {
		assert.InEpsilon(t, q*10_000, float64(h.quantile(q)), 0.25)
	}
}
