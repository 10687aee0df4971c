//! Assigning without a destructor.

/// `*place = value` for a place that owns nothing, as `is_empty` checks in a debug build.
///
/// An assignment would call the destructor, which for a large type is not inlined.
#[inline(always)]
pub(crate) fn overwrite<T>(place: &mut T, value: T, is_empty: impl FnOnce(&T) -> bool) {
    debug_assert!(is_empty(place), "this would leak");
    std::mem::forget(std::mem::replace(place, value));
}
