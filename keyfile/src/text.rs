//! Undoes what editors, shells and configuration files do to text.
//!
//! Buffers get their full size at once, since growing would leave a copy of the key behind.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use zeroize::Zeroizing;

pub(crate) type Bytes = Zeroizing<Vec<u8>>;

/// UTF-8 or UTF-16 as text, without byte-order marks. What is neither becomes U+FFFD.
pub fn decode(bytes: &[u8]) -> Zeroizing<String> {
    let unit: Option<fn([u8; 2]) -> u16> = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    let pieces = |take: &mut dyn FnMut(&str)| match unit {
        Some(unit) => {
            for c in char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit)) {
                take(c.unwrap_or(char::REPLACEMENT_CHARACTER).encode_utf8(&mut [0; 4]));
            }
        }
        None => {
            for chunk in bytes.utf8_chunks() {
                take(chunk.valid());
                take(if chunk.invalid().is_empty() { "" } else { "\u{fffd}" });
            }
        }
    };
    let mut size = 0;
    pieces(&mut |piece| size += piece.len());
    let mut text = Zeroizing::new(String::with_capacity(size));
    pieces(&mut |piece| text.push_str(piece));
    text.retain(|c| c != '\u{feff}');
    text
}

/// Removes one level of the backslash escapes of JSON, YAML and shells.
pub(crate) fn unescape(text: &str) -> Zeroizing<String> {
    let mut plain = Zeroizing::new(String::with_capacity(text.len()));
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('\\') {
        plain.push_str(before);
        let mut chars = after.chars();
        let code = after.strip_prefix('u').and_then(|digits| digits.get(..4));
        let coded = code.and_then(|code| char::from_u32(u32::from_str_radix(code, 16).ok()?));
        plain.extend(match chars.next() {
            Some('n') => Some('\n'),
            Some('r') => Some('\r'),
            Some('t') => Some('\t'),
            Some('u') if coded.is_some() => chars.nth(3).and(coded),
            other => other,
        });
        rest = chars.as_str();
    }
    plain.push_str(rest);
    plain
}

/// Base64 in either alphabet, padded or not, whatever spaces and quotes lie in it.
pub(crate) fn base64(text: &str) -> Option<Bytes> {
    let mut digits = significant(text);
    for digit in digits.iter_mut() {
        match digit {
            b'-' => *digit = b'+',
            b'_' => *digit = b'/',
            _ => {}
        }
    }
    let mut bytes = Zeroizing::new(Vec::with_capacity(digits.len() + 3));
    BASE64.decode_vec(&*digits, &mut bytes).ok()?;
    (!bytes.is_empty()).then_some(bytes)
}

/// Hexadecimal in either case, whatever spaces and quotes lie in it.
pub(crate) fn hex(text: &str) -> Option<Bytes> {
    let digits = significant(text);
    let (pairs, []) = digits.strip_prefix(b"0x").unwrap_or(&digits).as_chunks() else {
        return None;
    };
    let value = |digit: u8| char::from(digit).to_digit(16);
    let mut bytes = Zeroizing::new(Vec::with_capacity(pairs.len()));
    for &[high, low] in pairs {
        bytes.push((value(high)? * 16 + value(low)?) as u8);
    }
    Some(bytes)
}

fn significant(text: &str) -> Bytes {
    let is_filler = |c: char| c.is_whitespace() || "\"'`‘’“”\0\u{1a}\u{200b}".contains(c);
    let mut kept = Zeroizing::new(Vec::with_capacity(text.len()));
    kept.extend(text.split(is_filler).flat_map(str::bytes));
    kept
}

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);
