//! Byte slices in which zeros stand for nothing.

pub fn all_zero(bytes: &[u8]) -> bool {
    // No early exit inside a block, so that the compiler can use wide words.
    bytes.chunks(256).all(|block| block.iter().fold(0, |all, byte| all | byte) == 0)
}

/// The length of `bytes` without its trailing zeros.
pub fn used_length(bytes: &[u8]) -> usize {
    bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
}

/// Copies `bytes` from `at` on into `buffer`, and zeros after their end.
pub fn read_slice(bytes: &[u8], at: u64, buffer: &mut [u8]) {
    let rest = usize::try_from(at).ok().and_then(|at| bytes.get(at..)).unwrap_or_default();
    let (present, missing) = buffer.split_at_mut(rest.len().min(buffer.len()));
    present.copy_from_slice(&rest[..present.len()]);
    missing.fill(0);
}
