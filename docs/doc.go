// Package docs holds the manual and the design. Its tests keep their links true.
package docs
