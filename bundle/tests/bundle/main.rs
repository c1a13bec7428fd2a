//! Backups and kits as bytes, and what a restore makes of a cluster.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod backup;
mod kit;
mod restore;

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// The text as editors and shells save it.
fn as_saved(text: &str) -> [Vec<u8>; 4] {
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let padded = format!("\n {text} \n\n");
    [text.into(), format!("\u{feff}{text}\n").replace('\n', "\r\n").into(), padded.into(), utf16]
}

#[track_caller]
fn assert_refused<T>(result: Result<T, impl ToString>, words: &str) {
    let said = result.err().expect("it was accepted").to_string();
    assert!(said.contains(words), "{said:?} lacks {words:?}");
}
