package kuraredis

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/middleware"
)

// drain publishes everything in o, and returns the purges of each message.
func drain(t *testing.T, o *outbox) (messages [][]middleware.Purge) {
	for m, ok := o.take(); ok; m, ok = o.take() {
		b, err := decodeBatch(m.data)
		require.NoError(t, err)
		messages = append(messages, b.purges)
		o.published(m)
	}
	return messages
}

func TestFullOutboxClearsEverythingRatherThanLoseAPurge(t *testing.T) {
	o := newOutbox(time.Minute)
	for i := range maxWaiting {
		require.NoError(t, o.add(middleware.Purge{Pattern: fmt.Sprint("/", i)}))
	}
	require.ErrorContains(t, o.add(middleware.Purge{Pattern: "/one too many"}), "cleared instead")
	assert.Equal(t, [][]middleware.Purge{{{All: true}}}, drain(t, o))
	reached, _ := o.reached(o.mark())
	assert.True(t, reached)
}

func TestOutboxSplitsABacklogAndCountsOnlyWhatIsPublished(t *testing.T) {
	o := newOutbox(time.Minute)
	big := middleware.Purge{Tags: []string{strings.Repeat("x", batchBytes/2)}}
	for range 3 {
		require.NoError(t, o.add(big))
	}
	first, _ := o.take()
	reached, _ := o.reached(1)
	assert.False(t, reached)
	o.published(first)
	reached, _ = o.reached(2)
	assert.True(t, reached)
	reached, _ = o.reached(3)
	assert.False(t, reached)
	assert.Equal(t, [][]middleware.Purge{{big}}, drain(t, o))
}

func TestOutboxRepeatsWhatWasRecentAtTheCut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOutbox(time.Minute)
		publish := func(pattern string) {
			require.NoError(t, o.add(middleware.Purge{Pattern: pattern}))
			drain(t, o)
		}
		publish("/old")
		time.Sleep(50 * time.Second)
		publish("/recent")
		time.Sleep(50 * time.Second)
		o.holdRecent()
		time.Sleep(time.Hour)
		publish("/during")

		o.repeatRecent()
		assert.Equal(t, [][]middleware.Purge{{{Pattern: "/recent"}}, {{Pattern: "/during"}}}, drain(t, o))
	})
}
