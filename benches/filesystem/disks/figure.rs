//! One result, and how it is printed beside those of the peers.

use super::array::Layout;
use super::timing::{DISK_MIB_PER_SECOND, Timing};
use crate::peers;

/// A rate, so more is better.
pub struct Figure {
    pub value: f64,
    notes: String,
    timing: Timing,
}

impl Figure {
    pub fn per_second(count: usize, timing: Timing) -> Figure {
        Figure { value: count as f64 / timing.seconds, notes: String::new(), timing }
    }

    /// MiB a second, beside what that many disks can stream.
    pub fn speed(mib: f64, disks: u64, timing: Timing) -> Figure {
        Figure::speed_over(mib, timing.seconds, disks, timing)
    }

    /// For work that took another time than was timed.
    pub fn speed_over(mib: f64, seconds: f64, disks: u64, timing: Timing) -> Figure {
        let value = mib / seconds;
        let share = value / (disks as f64 * DISK_MIB_PER_SECOND);
        let whose = if disks == 1 { "one disk's".into() } else { format!("{disks} disks'") };
        Figure { value, notes: format!("   {share:.2} of {whose} rate"), timing }
    }

    pub fn note(self, note: String) -> Figure {
        Figure { notes: format!("{}   {note}", self.notes), ..self }
    }

    pub fn print(&self, name: &str) {
        println!("  {name:10} {:7.1}{}\n    {}", self.value, self.notes, self.timing);
    }
}

/// Takes a measure on pbfs at 4+2, and then on each of these peers that is wanted and can run here.
pub fn compare(peers: &[Layout], measure: impl Fn(Layout) -> Figure) {
    let ours = measure(Layout::USUAL);
    ours.print("pbfs");
    for peer in peers.iter().filter(|peer| peers::is_wanted(peer.name())) {
        let name = peer.name();
        if !std::fs::read_to_string("/proc/filesystems").unwrap().contains(name) {
            println!("  {name} is left out: the kernel has not loaded it");
            continue;
        }
        let theirs = measure(*peer);
        let ratio = ours.value / theirs.value;
        theirs.note(format!("pbfs/{name} {ratio:.2}")).print(name);
    }
}
