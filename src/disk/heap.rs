//! Keeping glibc's heap near the size of what is in it.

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
