// Package chart draws small-multiple bar and line charts as SVG. A chart has no background, and its
// colours are middle tones, so it reads on a light page and on a dark one.
package chart

import (
	"fmt"
	"html"
	"strings"
)

// Colours for bars and lines.
const (
	Blue   = "#2f81f7"
	Sky    = "#6cb0dd"
	Orange = "#e0762b"
	Green  = "#2da160"
	Purple = "#a371f7"
	Grey   = "#8b949e"
)

const (
	ink   = "#747d88" // as far in contrast from white as from near-black
	width = 880.0
	// top is the room for the title and subtitle.
	top = 52.0
)

// canvas collects the elements of one picture.
type canvas struct{ strings.Builder }

// text draws a line of text. The style is further attributes.
func (c *canvas) text(x, y float64, style, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f"%s>%s</text>`+"\n", x, y, style, html.EscapeString(text))
}

// Styles for text.
const (
	plain    = ""
	bold     = ` font-weight="bold"`
	right    = ` text-anchor="end"`
	centred  = ` text-anchor="middle"`
	headline = ` font-size="16" font-weight="bold"`
)

func (c *canvas) rule(x1, y1, x2, y2 float64) {
	fmt.Fprintf(c, `<path d="M%.1f %.1fL%.1f %.1f" stroke="%s" stroke-opacity="0.3"/>`+"\n", x1, y1, x2, y2, ink)
}

// finish returns the picture under its title.
func (c *canvas) finish(title, subtitle string, height float64) string {
	c.text(8, 20, headline, title)
	c.text(8, 38, plain, subtitle)
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" viewBox="0 0 %.0f %.0f" role="img" `+
		`font-family="Helvetica, Arial, sans-serif" font-size="12" fill="%s">`+"\n<title>%s</title>\n%s</svg>\n",
		width, height, width, height, ink, html.EscapeString(title), c.String())
}
