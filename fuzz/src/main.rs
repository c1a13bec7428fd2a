//! libFuzzer on the parser that `PARSER` names. One program for all saves linking each.

#![no_main]

use std::sync::LazyLock;

use keywright_fuzz::{PARSERS, Parser};

static PARSER: LazyLock<Parser> = LazyLock::new(|| {
    let wanted = std::env::var("PARSER").unwrap_or_default();
    let found = PARSERS.into_iter().find(|(name, _)| *name == wanted);
    found.map(|(_, parser)| parser).unwrap_or_else(|| {
        eprintln!("PARSER must be one of: {}", PARSERS.map(|(name, _)| name).join(" "));
        std::process::exit(2)
    })
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    PARSER(input);
});
