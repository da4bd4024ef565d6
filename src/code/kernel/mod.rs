//! The kernels, which run a plan's steps over one slice of its rows, and the choice among them.
//!
//! All kernels give the same bytes. A [`Kernel`] value exists only for instructions that this CPU has.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod gfni256;
#[cfg(target_arch = "x86_64")]
mod gfni512;
#[cfg(target_arch = "x86_64")]
mod layout;
mod portable;
#[cfg(target_arch = "x86_64")]
mod register256;
#[cfg(target_arch = "x86_64")]
mod vector;

use std::ops::Range;
use std::sync::LazyLock;

/// The most sums that one step keeps in registers.
pub(super) const MAX_SUMS: usize = 4;

pub(super) const LINE_BYTES: usize = 64;

/// Vector kernels take only multiples of this.
pub(super) const STRIDE_BYTES: usize = 256;

/// An index into [`Pass::rows`].
pub(super) type Slot = u32;

/// Up to [`MAX_SUMS`] dot products, made in one pass over their sources.
pub(super) struct Step {
    /// Sources of several sums, with a coefficient for each sum.
    pub shared: Vec<(Slot, [u8; MAX_SUMS])>,
    pub sums: Vec<Sum>,
    /// Whether the other sums are added to the first. That often leaves it nothing to multiply.
    pub first_takes_rest: bool,
}

pub(super) struct Sum {
    /// Sources of this sum alone.
    pub own: Vec<(Slot, u8)>,
    /// Where later steps will look for it.
    pub scratch: Option<Slot>,
    /// Where the caller will.
    pub output: Option<Slot>,
}

impl Step {
    pub(super) fn sources(&self) -> impl Iterator<Item = Slot> {
        let own = self.sums.iter().flat_map(|sum| &sum.own).map(|&(slot, _)| slot);
        self.shared.iter().map(|&(slot, _)| slot).chain(own)
    }

    /// Whether this reads only inputs and scratch, and writes only outputs and scratch that it does not read.
    pub(super) fn is_sound(
        &self,
        inputs: Range<usize>,
        outputs: Range<usize>,
        scratch: Range<usize>,
    ) -> bool {
        let within = |range: &Range<usize>, slot: Slot| range.contains(&(slot as usize));
        let unread = |slot: Slot| self.sources().all(|source| source != slot);
        (1..=MAX_SUMS).contains(&self.sums.len())
            && self.sources().all(|slot| within(&inputs, slot) || within(&scratch, slot))
            && self.sums.iter().filter_map(|sum| sum.output).all(|slot| within(&outputs, slot))
            && self
                .sums
                .iter()
                .filter_map(|sum| sum.scratch)
                .all(|slot| within(&scratch, slot) && unread(slot))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let own: usize = self.sums.iter().map(|sum| sum.own.capacity()).sum();
        let terms = self.shared.capacity() + own;
        size_of::<Step>() + self.sums.capacity() * size_of::<Sum>() + terms * size_of::<(Slot, u32)>()
    }
}

/// One slice of every row.
#[derive(Clone, Copy)]
pub(super) struct Pass<'a> {
    pub rows: &'a [*mut u8],
    pub bytes: usize,
    /// Whether outputs should bypass the cache.
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub stream: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Kernel {
    #[cfg_attr(not(test), allow(dead_code))]
    pub name: &'static str,
    run: unsafe fn(&[Step], Pass),
}

impl Kernel {
    pub(super) const PORTABLE: Kernel = Kernel { name: "portable", run: portable::run };

    /// Every kernel that this CPU can run, the fastest first.
    pub(super) fn available() -> Vec<Kernel> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend([gfni512::detect(), gfni256::detect(), avx2::detect()].into_iter().flatten());
        kernels.extend([Kernel::PORTABLE]);
        kernels
    }

    pub(super) fn fastest() -> Kernel {
        static FASTEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0]);
        *FASTEST
    }

    /// Runs the steps in order.
    ///
    /// # Safety
    ///
    /// Every step must be [sound](Step::is_sound) for `pass.rows`. Each row must be valid for
    /// `pass.bytes`, and one that is written must overlap no other. Unless this is the portable kernel,
    /// `pass.bytes` must be a multiple of [`STRIDE_BYTES`]. With `pass.stream`, outputs must be aligned to
    /// [`LINE_BYTES`], and [`Kernel::finish_streaming`] must come before any other access to them.
    pub(super) unsafe fn run(self, steps: &[Step], pass: Pass) {
        // SAFETY: the kernel was detected on this CPU, and the caller promises the rest.
        unsafe { (self.run)(steps, pass) }
    }

    /// Orders streamed stores before whatever this thread does next.
    pub(super) fn finish_streaming() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 CPU has SSE.
        unsafe {
            std::arch::x86_64::_mm_sfence();
        }
    }
}
