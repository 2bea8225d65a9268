package cleaner

import "time"

// trustAfter is how long a jump of the clock into the future is ignored.
const trustAfter = time.Hour

// clock gives the time for retention. A clock that is set far ahead by mistake
// would make all history expire at once, so a jump counts only once it has lasted.
type clock struct {
	anchor time.Time // has a monotonic reading
	jumped time.Time
}

func (c *clock) now() time.Time {
	now := time.Now()
	if !c.anchor.IsZero() {
		steady := c.anchor.Round(0).Add(now.Sub(c.anchor))
		if now.Round(0).Sub(steady) > time.Minute {
			if c.jumped.IsZero() {
				c.jumped = now
			}
			if now.Sub(c.jumped) < trustAfter {
				return steady
			}
		}
	}
	c.anchor, c.jumped = now, time.Time{}
	return now
}
