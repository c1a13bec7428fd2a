//! Log lines on their way out. One thread writes them, so that an output that is blocked or full
//! holds up nothing else.

use std::{
    io::{self, ErrorKind, Write},
    mem,
    sync::LazyLock,
    thread,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;
use tokio::sync::watch;

/// A bounded queue of lines. Each call of `write` brings one whole line, and never waits.
#[derive(Default)]
#[non_exhaustive]
pub struct Log {
    queue: Mutex<Queue>,
    has_lines: Condvar,
    /// How many bytes have left the queue, written or not.
    settled: watch::Sender<u64>,
    pub(crate) dropped: Counter,
}

#[derive(Default)]
struct Queue {
    text: Vec<u8>,
    /// How many bytes have ever joined it.
    joined: u64,
}

impl Log {
    /// This process's. Its lines wait until a thread calls [`Log::write_to`].
    pub fn of_process() -> &'static Self {
        static LOG: LazyLock<Log> = LazyLock::new(Log::default);
        &LOG
    }

    /// Writes lines as they come, for ever.
    pub fn write_to(&self, mut output: impl Write) -> ! {
        let (mut is_torn, mut reported) = (false, 0);
        loop {
            let is_whole = self.write_batch(&mut output, &mut is_torn);
            let dropped = self.dropped.get();
            if is_whole && dropped > reported {
                tracing::warn!(lines = dropped - reported, "log lines were dropped");
                reported = dropped;
            }
            // Under load, lines gather meanwhile and share one write.
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Whether the lines that `emit` logs are written within a second.
    pub async fn confirms(&self, emit: impl FnOnce()) -> bool {
        let dropped = self.dropped.get();
        emit();
        self.empties().await && self.dropped.get() == dropped
    }

    /// Whether every line so far leaves the queue within a second.
    pub async fn empties(&self) -> bool {
        let (joined, mut settled) = (self.queue.lock().joined, self.settled.subscribe());
        let reached = async { settled.wait_for(|settled| *settled >= joined).await.is_ok() };
        tokio::time::timeout(PATIENCE, reached).await == Ok(true)
    }

    /// Waits for lines, and says whether all were written. `is_torn` is whether the output ends
    /// within a line.
    fn write_batch(&self, output: &mut impl Write, is_torn: &mut bool) -> bool {
        let (text, joined) = {
            let mut queue = self.queue.lock();
            self.has_lines.wait_while(&mut queue, |queue| queue.text.is_empty());
            (mem::take(&mut queue.text), queue.joined)
        };
        *is_torn = *is_torn && output.write_all(b"\n").is_err();
        let mut rest = &text[..];
        if !*is_torn {
            while !rest.is_empty() {
                match output.write(rest) {
                    Ok(count @ 1..) => rest = &rest[count..],
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Ok(0) | Err(_) => break,
                }
            }
            *is_torn = text[..text.len() - rest.len()].last().is_some_and(|last| *last != b'\n');
        }
        self.dropped.inc_by(rest.iter().filter(|byte| **byte == b'\n').count() as u64);
        self.settled.send_replace(joined);
        rest.is_empty()
    }
}

impl Write for &Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = self.queue.lock();
        if queue.text.len() + line.len() > MAX_QUEUED_BYTES {
            self.dropped.inc();
        } else {
            queue.text.extend_from_slice(line);
            queue.joined += line.len() as u64;
            self.has_lines.notify_one();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

const MAX_QUEUED_BYTES: usize = 4 * 1024 * 1024;
const PATIENCE: Duration = Duration::from_secs(1);

#[cfg(test)]
mod tests {
    use super::*;

    fn say(mut log: &Log, line: &str) {
        log.write_all(line.as_bytes()).unwrap();
    }

    #[test]
    fn lines_past_four_mebibytes_are_dropped_and_counted() {
        let (log, line, mut output) = (Log::default(), "a".repeat(1023) + "\n", Vec::new());
        (0..4099).for_each(|_| say(&log, &line));
        assert!(log.write_batch(&mut output, &mut false));
        assert_eq!((output.len(), log.dropped.get()), (4 << 20, 3));
    }

    #[tokio::test]
    async fn a_full_disk_confirms_nothing_and_its_torn_line_spoils_no_other() {
        let (log, mut is_torn, mut disk) = (Log::default(), false, [0; 6]);
        let fill = || {
            ["one\n", "two\n", "three\n"].iter().for_each(|line| say(&log, line));
            log.write_batch(&mut &mut disk[..], &mut is_torn);
        };
        assert!(!log.confirms(fill).await);
        assert_eq!(log.dropped.get(), 2);

        let mut disk = disk.to_vec();
        let go_on = || {
            say(&log, "four\n");
            log.write_batch(&mut disk, &mut is_torn);
        };
        assert!(log.confirms(go_on).await);
        assert_eq!(disk, b"one\ntw\nfour\n");
    }

    #[tokio::test(start_paused = true)]
    async fn an_output_that_is_blocked_is_given_a_second() {
        let (log, began) = (Log::default(), tokio::time::Instant::now());
        assert!(!log.confirms(|| say(&log, "one\n")).await);
        assert_eq!(began.elapsed().as_millis(), 1000);
        assert!(!log.empties().await);
        assert_eq!(began.elapsed().as_millis(), 2000);
    }
}
