package middleware

import "fmt"

// Leftovers reports what a cache with no request under way holds but should not.
func (c *Cache) Leftovers() error {
	s := c.store
	s.entries.TriggerCleanup()
	s.mu.Lock()
	defer s.unlock()
	if n := len(s.fills.active) + len(s.fills.flights) + len(s.fills.purgedTags); n > 0 {
		return fmt.Errorf("%d records of fills remain", n)
	}
	if n := c.Captured(); n != 0 {
		return fmt.Errorf("%d bytes of the capture budget remain in use", n)
	}
	indexed, tagged, varying := s.byTarget.appendMatching(nil, "", anyPath), 0, 0
	for _, e := range indexed {
		tagged += len(e.tags)
		varying += min(len(e.vary), 1)
	}
	for _, variants := range s.variants.Range {
		varying -= len(variants.([]*entry))
	}
	tagged -= len(s.byTag.appendMatching(nil, "", anyPath))
	if size := s.entries.Size(); int64(len(indexed)) != size || tagged != 0 || varying != 0 {
		return fmt.Errorf("%d entries are stored and %d indexed; tags are off by %d and variants by %d", size, len(indexed), tagged, varying)
	}
	return nil
}

// Captured returns the bytes held by responses that are being captured.
func (c *Cache) Captured() int64 { return c.captures.used.Load() }
