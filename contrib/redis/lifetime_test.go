package kuraredis

import (
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/kura-cache/kura"
)

func TestWhatIsLeftOfALifetime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const margin = time.Millisecond
		began := time.Now()
		time.Sleep(time.Second)
		assert.Equal(t, expired, lifetime{}.left(margin))
		for ttl, want := range map[time.Duration]time.Duration{
			kura.NoExpiration:         kura.NoExpiration,
			expired:                   expired,
			fromMillis(0):             expired,
			fromMillis(-2):            expired,
			time.Second + margin:      expired, // 0 would mean the default TTL
			time.Second + margin - 1:  expired, // and -1 for ever
			time.Second + margin + 1:  1,
			fromMillis(math.MaxInt64): time.Duration(math.MaxInt64).Truncate(time.Millisecond) - time.Second - margin,
		} {
			assert.Equal(t, want, lifetime{ttl, began}.left(margin), "ttl %v", ttl)
		}
	})
}
