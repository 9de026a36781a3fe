package main

import (
	"fmt"
	"slices"
)

// chart draws each target against the peers as a bar, with its spread.
func (r *report) chart() []byte {
	const left, top, rowHeight, unit, widest = 510, 44, 24, 145, 2.5
	ratios := slices.DeleteFunc(slices.Clone(r.Ratios), func(c ratio) bool { return !c.charted })
	x := func(value float64) float64 { return left + unit*min(max(value, 0), widest) }
	bottom := top + rowHeight*len(ratios)

	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="930" height="%d" font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="white"/>
<text x="12" y="24" font-weight="bold">Signal Hub ÷ peer. Shorter is better; thin lines are the spread, triangles the targets, and orange is a miss.</text>
`, bottom+30)
	for i, c := range ratios {
		y, color := top+rowHeight*i, "#2b7bba"
		if c.To == "" { // an absolute target is drawn as the level
			c.To, c.spread, c.Target = short(c.Target), spread{c.Median / c.Target, c.Min / c.Target, c.Max / c.Target}, 1
		}
		if c.Median > c.Target {
			color = "#d9822b"
		}
		svg = fmt.Appendf(svg, `<text x="12" y="%d">%s: %s</text><text x="%d" y="%[1]d" text-anchor="end" fill="#555">%[5]s</text>`, y+14, c.Scenario, c.Figure, left-8, c.formula())
		svg = fmt.Appendf(svg, `<rect x="%d" y="%d" width="%.0f" height="14" fill="%s"/>`, left, y+2, x(c.Median)-left, color)
		svg = fmt.Appendf(svg, `<path d="M%.0f %dH%.0f" stroke="#222"/><text x="885" y="%d">%.2f</text>`, x(c.Min), y+9, x(c.Max), y+14, c.Median)
		svg = fmt.Appendf(svg, `<path d="M%.0f %dl-4 6h8z"/>`, x(c.Target), y+16)
		svg = append(svg, '\n')
	}
	return fmt.Appendf(svg, `<path d="M%.0f %dV%d" stroke="#222" stroke-dasharray="3"/><text x="%.0[1]f" y="%[4]d" text-anchor="middle">level</text>
</svg>
`, x(1), top-4, bottom, bottom+16)
}
