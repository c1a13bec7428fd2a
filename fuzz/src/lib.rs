//! Each parser, with what is done next to whatever it accepts. `make fuzz` runs them under
//! libFuzzer, and the test here runs them on `inputs/`.

mod files;
mod records;
mod requests;

/// Whether the input was accepted. It panics if the input shows a fault.
pub type Parser = fn(&[u8]) -> bool;

/// By the name of their folder in `inputs/`.
pub const PARSERS: [(&str, Parser); 14] = [
    ("admission", requests::admission),
    ("agent", requests::agent),
    ("backup", files::backup),
    ("chain", files::chain),
    ("ciphertext", keywright_signer::fuzzing::ciphertext),
    ("duration", requests::duration),
    ("key_file", files::key_file),
    ("key_id", requests::key_id),
    ("kit", files::kit),
    ("ledger", records::any),
    ("oauth", keywright_signer::fuzzing::oauth),
    ("part", records::part),
    ("token", requests::token),
    ("transit", keywright_signer::fuzzing::transit),
];

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    /// An input is refused if its name says so. The others must get past the parser, or fuzzing
    /// would start from nothing.
    #[test]
    fn each_kept_input_has_its_outcome() {
        for (name, parser) in super::PARSERS {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("inputs").join(name);
            let mut accepted = 0;
            for file in fs::read_dir(folder).unwrap().map(Result::unwrap) {
                let is_sound = !file.file_name().to_string_lossy().starts_with("refused");
                assert_eq!(parser(&fs::read(file.path()).unwrap()), is_sound, "{file:?}");
                accepted += usize::from(is_sound);
            }
            assert_ne!(accepted, 0, "{name}");
        }
    }
}
