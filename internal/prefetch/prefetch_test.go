package prefetch

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestLineTakesAnyPointerAndHasNoEffect(t *testing.T) {
	assert.NotPanics(t, func() { Line[int](nil) })
	assert.Zero(t, testing.AllocsPerRun(10, func() {
		n := 7
		Line(&n)
		if n != 7 {
			t.Errorf("n became %d", n)
		}
	}))
}
