//! Keeping the process's memory near the size of what is in it.

const HUGE_PAGE_SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";
/// `PR_THP_DISABLE_EXCEPT_ADVISED`, since Linux 6.18.
const EXCEPT_ADVISED: libc::c_ulong = 1 << 1;

/// Each thread has a stack, and each serving thread a large request buffer, that it barely touches. A kernel
/// that hands out huge pages unasked fills those in, even while the daemon is idle. Buffers that gain from
/// huge pages ask for them, and keep them where the kernel can tell the two apart.
pub(crate) fn refuse_unasked_huge_pages() {
    let disable = |flags: libc::c_ulong| {
        let [on, unused]: [libc::c_ulong; 2] = [1, 0];
        // SAFETY: it takes no pointers.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, on, flags, unused, unused) == 0 }
    };
    // Whoever started this process may have turned them all off, and that stands.
    let is_off = rustix::thread::transparent_huge_pages_are_disabled().unwrap_or(false);
    if !is_off && !disable(EXCEPT_ADVISED) && huge_pages_come_unasked() {
        disable(0);
    }
}

/// There is one setting for all sizes of page, and one for each.
fn huge_pages_come_unasked() -> bool {
    let sizes = std::fs::read_dir(HUGE_PAGE_SETTINGS).into_iter().flatten().flatten();
    let mut dirs = sizes.map(|entry| entry.path()).chain([HUGE_PAGE_SETTINGS.into()]);
    dirs.any(|dir| std::fs::read_to_string(dir.join("enabled")).is_ok_and(|text| text.contains("[always]")))
}

/// By default threads are spread over many heaps, and each stays as large as it ever was. Changes
/// of metadata pass through every thread in turn, so memory would grow to several times its bound.
pub(crate) fn share_between_threads() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointers, and is called before any other thread exists.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Gives the heap's free pages back to the system.
pub(super) fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointers, and locks the heap itself.
    unsafe {
        libc::malloc_trim(0);
    }
}
