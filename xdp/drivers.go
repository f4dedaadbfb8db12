package xdp

import "strings"

// driver is what a driver's source shows, in Linux 6.1 and 6.12, and no request can
// find out without harm. The zero value is a driver that was not read.
// docs/manual/network.md has the same table, with the functions that show it.
type driver struct {
	// nativeMTU is the largest with which it takes our program, given pages of 4 KiB.
	nativeMTU  int
	refusesLRO bool // it takes no program while large receive offload is on
	resets     bool // attaching and detaching take the link down for seconds
	// alsoRefuses names the other settings, which Probe does not read, with which it takes no program.
	alsoRefuses string
	// turnsOff names the offloads that the host's traffic loses while a program is attached.
	turnsOff string
	// forwards is set if it hands the program to the NICs below it. AF_XDP then
	// refuses their frames, since they are not from the socket's own device.
	forwards bool
	// stampsAnyFrame is set if it asks for a transmit stamp without looking into the frame.
	stampsAnyFrame bool
	// zeroCopyIn lists the kernels in which zero-copy mode is safe for the host's traffic.
	zeroCopyIn []string
	// zeroCopyHarm is what that mode would do to the host.
	zeroCopyHarm string
}

var drivers = map[string]driver{
	"igc": {
		nativeMTU: 1500, resets: true, stampsAnyFrame: true,
		zeroCopyHarm: "takes the pieces of a long frame for frames",
	},
	"igb":  {nativeMTU: 3046, resets: true, stampsAnyFrame: true},
	"ice":  {nativeMTU: 3046, stampsAnyFrame: true},
	"i40e": {nativeMTU: 3046, resets: true, stampsAnyFrame: true},
	"ixgbe": {
		nativeMTU: 3050, resets: true, stampsAnyFrame: true,
		refusesLRO: true, alsoRefuses: "SR-IOV or DCB is on",
	},
	"mlx5_core": {
		nativeMTU: 3498, stampsAnyFrame: true, zeroCopyIn: []string{"6.1", "6.12"},
		refusesLRO: true, alsoRefuses: "rx-gro-hw is on",
	},
	"bnxt_en":    {nativeMTU: 3502, alsoRefuses: "its channels are not combined", turnsOff: "hardware GRO and LRO"},
	"st_gmac":    {nativeMTU: 1500, stampsAnyFrame: true},
	"st_xgmac":   {nativeMTU: 1500, stampsAnyFrame: true},
	"ena":        {nativeMTU: 3498},
	"virtio_net": {nativeMTU: 3506, turnsOff: "hardware GRO"},
	"bonding":    {forwards: true},
	"hv_netvsc":  {forwards: true},
}

func driverOf(offer Offer) driver { return drivers[offer.Driver] }

// zeroCopyIsSafe takes a driver's version, such as 6.12.43+deb13-amd64.
func (d driver) zeroCopyIsSafe(version string) bool {
	for _, series := range d.zeroCopyIn {
		if strings.HasPrefix(version, series+".") {
			return true
		}
	}
	return false
}
