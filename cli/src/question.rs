//! Asking before something that cannot be undone.

use std::{
    fs::File,
    io::{self, IsTerminal, Read, Seek, Write},
    os::{fd::AsFd, unix::fs::FileExt},
};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::output::{harmless, note};

/// Asks on a terminal. A script has said what it wants by running the command, unless its input
/// says no.
pub(crate) fn confirm(question: &str, yes: bool) -> anyhow::Result<bool> {
    if yes {
        return Ok(true);
    }
    if !io::stdin().is_terminal() {
        let mut start = [0; 64];
        let length = peek(&mut start).unwrap_or_default();
        let is_refused = says_no(&start[..length]);
        if is_refused {
            note(format!("{question} Standard input says no."));
        }
        return Ok(!is_refused);
    }
    write!(io::stderr(), "{} [y/N] ", harmless(question))?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}

fn says_no(input: &[u8]) -> bool {
    let text = keywright_keyfile::decode_text(input);
    let line = text.lines().next().unwrap_or_default();
    ["n", "no"].contains(&line.trim().to_lowercase().as_str())
}

/// The start of standard input, which stays there: it may be the list of a `while read` loop.
fn peek(start: &mut [u8]) -> io::Result<usize> {
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    if input.metadata()?.is_file() {
        let at = input.stream_position()?;
        return input.read_at(start, at);
    }
    if poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&PATIENCE))? == 0 {
        return Ok(0);
    }
    #[cfg(target_os = "linux")]
    {
        use rustix::pipe::{SpliceFlags, tee};
        let (mut copy, writer) = io::pipe()?;
        if let Ok(length) = tee(&input, writer, start.len(), SpliceFlags::NONBLOCK) {
            return copy.read(&mut start[..length]);
        }
    }
    // Here nothing can be put back, so only what is as short as an answer is taken.
    match rustix::io::ioctl_fionread(&input)? {
        1..=4 => input.read(start),
        _ => Ok(0),
    }
}

/// How long a pipe that is open may stay silent.
const PATIENCE: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

#[cfg(test)]
mod tests {
    use super::says_no;

    #[test]
    fn only_a_first_line_that_says_no_is_one() {
        for no in [&b"n"[..], b"No\r\n", b" N \nn\n", b"\xff\xfen\0\r\0\n\0"] {
            assert!(says_no(no), "{no:?}");
        }
        for other in [&b""[..], b"y\nn\n", b"notes\n", b"\n"] {
            assert!(!says_no(other), "{other:?}");
        }
    }
}
