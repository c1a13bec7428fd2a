//! Big-endian numbers, which every service, device and file format pads in its own way.

/// Without its leading zeros.
pub fn unpadded(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|byte| **byte == 0).count()..]
}

/// With zeros on the left. `None` if it does not fit.
pub fn padded(number: &[u8], width: usize) -> Option<Vec<u8>> {
    let number = unpadded(number);
    Some([&vec![0; width.checked_sub(number.len())?], number].concat())
}

/// Two side by side, each at this width: a point's x and y, or a signature's r and s.
pub fn pair(first: &[u8], second: &[u8], width: usize) -> Option<Vec<u8>> {
    Some([padded(first, width)?, padded(second, width)?].concat())
}
