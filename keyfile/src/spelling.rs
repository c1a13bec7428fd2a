//! One reading of a file with a password or a passphrase, whoever has typed and saved it.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::text::{self, Bytes};

/// A password or a passphrase, as a file has it.
pub struct Password {
    /// Without its line end. Bytes that are no text stay bytes.
    line: Bytes,
}

impl Password {
    /// Reads UTF-8 or UTF-16, with a byte-order mark or none.
    pub fn new(file: &[u8]) -> Self {
        let text = text::decode(file);
        let line = match text.contains(char::REPLACEMENT_CHARACTER) {
            true => file.strip_suffix(b"\n").unwrap_or(file),
            false => text.trim_end_matches(['\r', '\n']).as_bytes(),
        };
        Self { line: line.to_vec().into() }
    }

    /// What was typed, for a password that other programs take too.
    pub fn line(&self) -> &[u8] {
        &self.line
    }

    /// The same without white space at its ends, which nobody sees.
    pub fn trimmed(&self) -> &[u8] {
        str::from_utf8(&self.line).map_or(self.line.trim_ascii(), |text| text.trim().as_bytes())
    }

    /// What to try on something that it has locked, the likeliest first. Systems spell accents in
    /// two ways. Most passwords have one spelling, and none has more than six.
    pub fn spellings(&self) -> Vec<Zeroizing<Vec<u8>>> {
        let typed = [self.trimmed(), self.line()];
        let texts = typed.into_iter().flat_map(str::from_utf8);
        let normal = texts.flat_map(|text| [encoded(text, text.nfc()), encoded(text, text.nfd())]);
        let mut all = Vec::new();
        for spelling in typed.into_iter().map(|it| it.to_vec().into()).chain(normal) {
            if !all.contains(&spelling) {
                all.push(spelling);
            }
        }
        all
    }
}

/// No normal form is over three times as long, so the buffer never grows and leaves no copy.
fn encoded(original: &str, normal: impl Iterator<Item = char>) -> Bytes {
    let mut text = String::with_capacity(original.len() * 3);
    text.extend(normal);
    text.into_bytes().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accents_white_space_and_encodings_lead_to_the_same_spellings() {
        let utf16: Vec<u8> = "cafe\u{301}\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for file in ["caf\u{e9}".as_bytes(), "\u{feff} cafe\u{301}\u{a0}\n".as_bytes(), &utf16] {
            let all = Password::new(file).spellings();
            for wanted in ["caf\u{e9}", "cafe\u{301}"] {
                assert!(all.iter().any(|it| **it == wanted.as_bytes()), "{file:?}");
            }
        }
        assert_eq!(Password::new(b"plain\n").spellings().len(), 1);
        assert_eq!(Password::new(b"\xe9 \n").line(), b"\xe9 ");
    }
}
