//! Overlapping cache misses with other work.
//!
//! Neighbouring keys and values own memory that is scattered over the heap, and waiting for each in
//! turn is most of a scan's time. Their types do not say where that memory is. So any word of an
//! entry that looks like an address is prefetched, which is harmless if it is not one.
//!
//! The invariant: only whole words inside the borrowed value are loaded, and only by assembly. So
//! Rust code never sees padding or a field that another thread is changing, and nothing is dereferenced.

#![allow(unsafe_code)]

/// Beyond these, a value is more likely to hold plain data than more pointers.
const MAX_WORDS: usize = 16;

/// How much of a key to ask for. Asking for its past waits for its entry.
#[derive(Clone, Copy)]
pub(super) enum Depth {
    Entry,
    Past,
}

/// Asks for the memory at `value` and after it.
#[inline]
pub(super) fn prefetch<T>(value: &T) {
    let address = std::ptr::from_ref(value).addr();
    // SAFETY: the word is a local.
    unsafe { prefetch_pointee(&raw const address) };
}

/// Asks for the memory that `value` owns.
#[inline]
pub(super) fn prefetch_pointees<T>(value: &T) {
    if std::mem::needs_drop::<T>() && align_of::<T>() >= size_of::<usize>() {
        let first = std::ptr::from_ref(value).cast::<usize>();
        for word in 0..MAX_WORDS.min(size_of::<T>() / size_of::<usize>()) {
            // SAFETY: the word is within `value`, which is borrowed.
            unsafe { prefetch_pointee(first.wrapping_add(word)) };
        }
    }
}

/// # Safety
///
/// `word` must point to eight bytes of one live allocation.
#[cfg(all(target_arch = "x86_64", target_pointer_width = "64", not(miri)))]
#[inline]
unsafe fn prefetch_pointee(word: *const usize) {
    // SAFETY: the load is valid by the caller's promise, and a prefetch never faults. Anything outside
    // 2^40..2^47 becomes the word's own address, since a search for an unmapped one is slow.
    unsafe {
        std::arch::asm!(
            "mov {address}, qword ptr [{word}]",
            "mov {top}, {address}",
            "shr {top}, 40",
            "dec {top}",
            "cmp {top}, 127",
            "cmovae {address}, {word}",
            "prefetcht0 [{address}]",
            "prefetcht0 [{address} + 64]",
            "prefetcht0 [{address} + 128]",
            word = in(reg) word,
            address = out(reg) _,
            top = out(reg) _,
            options(nostack, readonly),
        );
    }
}

#[cfg(not(all(target_arch = "x86_64", target_pointer_width = "64", not(miri))))]
unsafe fn prefetch_pointee(_: *const usize) {}
