//! Runs the shell blocks of a page in order, as its reader would.
//!
//! A `text` block right after an `sh` block is what that must print. In it, `…` stands for any
//! text, and the amount of white space does not count. A word after `sh` changes how a block runs:
//!
//! - `retry`: it is repeated until it passes, since it looks at something that follows in its own time;
//! - `fails`: it must exit with 1;
//! - `skip`: it is not run. This is for `make up` and `make down`, which the lab stands in for.

use std::{env, fs, mem, path::PathBuf, process::Command};

use anyhow::{Context, bail, ensure};
use keywright_e2e::{patiently, repository};
use pulldown_cmark::{CodeBlockKind, Event, Parser, Tag, TagEnd};

use crate::{interop::TOOLS, lab::Lab};

/// A shell whose variables last from one block to the next, and a place in a page.
pub struct Reader {
    folder: PathBuf,
    blocks: Vec<Block>,
    next: usize,
}

struct Block {
    heading: String,
    mode: String,
    script: String,
    prints: Option<String>,
}

impl Reader {
    /// At the top of a page of `docs/`, in a shell that is set up for the lab.
    pub fn open(lab: &Lab, page: &str) -> Self {
        let folder = lab.folder.path().to_owned();
        lab.cluster.write_shell_env(&folder.join(".dev"), lab.signer()).unwrap();
        fs::write(folder.join("variables"), ". .dev/env").unwrap();
        let page = fs::read_to_string(repository().join("docs").join(page)).unwrap();
        Self { folder, blocks: blocks(&page), next: 0 }
    }

    /// Runs the blocks up to and including those under this heading.
    #[track_caller]
    pub fn follow_through(&mut self, heading: &str) {
        let last = self.blocks.iter().rposition(|block| block.heading == heading);
        let end = last.expect("no commands are under that heading") + 1;
        for block in &self.blocks[mem::replace(&mut self.next, end)..end] {
            self.check(block).unwrap();
        }
    }

    /// Passes over the blocks before this heading.
    pub fn skip_to(&mut self, heading: &str) {
        self.next = self.blocks.iter().position(|block| block.heading == heading).unwrap();
    }

    /// For a page whose other blocks another test runs.
    pub fn skip_rest(&mut self) {
        self.next = self.blocks.len();
    }

    /// Runs the blocks under a heading once more.
    #[track_caller]
    pub fn repeat(&self, heading: &str) {
        let blocks: Vec<_> = self.blocks.iter().filter(|block| block.heading == heading).collect();
        assert!(!blocks.is_empty(), "no commands are under that heading");
        blocks.into_iter().try_for_each(|block| self.check(block)).unwrap();
    }

    /// Runs commands of the test's own in the same shell, and returns what they print.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        self.shell(script, 0).unwrap().trim().to_owned()
    }

    fn check(&self, block: &Block) -> anyhow::Result<()> {
        let attempt = |status| {
            let printed = self.shell(&block.script, status)?;
            let shown = block.prints.as_deref().unwrap_or("…");
            ensure!(fits(&printed, shown), "the page shows\n{shown}\nbut it printed\n{printed}");
            Ok(())
        };
        let result = match block.mode.as_str() {
            "" => attempt(0),
            "retry" => patiently(|| attempt(0)),
            "fails" => attempt(1),
            "skip" => Ok(()),
            other => bail!("`sh {other}` is no kind of block"),
        };
        result.with_context(|| format!("under {:?}:\n{}", block.heading, block.script))
    }

    /// Both output streams, as a terminal would show them.
    fn shell(&self, script: &str, status: i32) -> anyhow::Result<String> {
        let script = format!(
            "exec 2>&1; set -aeuo pipefail; . ./variables; trap 'export -p >variables' EXIT\n{script}"
        );
        let path = format!("{}:{}", TOOLS.display(), env::var("PATH")?);
        let mut bash = Command::new("timeout");
        bash.args(["90", "bash", "-c", &script]).current_dir(&self.folder).env_clear();
        bash.env("PATH", path).env("HOME", &self.folder).env("TMPDIR", &self.folder);
        let ended = bash.output()?;
        let printed = String::from_utf8(ended.stdout)?;
        ensure!(ended.status.code() == Some(status), "{}, after\n{printed}", ended.status);
        Ok(printed)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let missed = self.blocks[self.next..].iter().find(|block| block.mode != "skip");
        if let Some(block) = missed.filter(|_| !std::thread::panicking()) {
            panic!("the test never ran the commands under {:?}", block.heading);
        }
    }
}

fn blocks(page: &str) -> Vec<Block> {
    let mut blocks: Vec<Block> = Vec::new();
    let (mut heading, mut info, mut text) = (String::new(), String::new(), String::new());
    for event in Parser::new(page) {
        match event {
            Event::Start(Tag::Heading { .. }) => text.clear(),
            Event::Start(Tag::CodeBlock(kind)) => {
                text.clear();
                info = match kind {
                    CodeBlockKind::Fenced(info) => info.into_string(),
                    CodeBlockKind::Indented => String::new(),
                };
            }
            Event::Text(part) | Event::Code(part) => text.push_str(&part),
            Event::End(TagEnd::Heading(_)) => heading = text.clone(),
            Event::End(TagEnd::CodeBlock) => match info.split_once(' ').unwrap_or((&info, "")) {
                ("sh", mode) => blocks.push(Block {
                    heading: heading.clone(),
                    mode: mode.into(),
                    script: text.clone(),
                    prints: None,
                }),
                ("text", _) => {
                    let block = blocks.last_mut().filter(|block| block.prints.is_none());
                    block.expect("output is shown with no command").prints = Some(text.clone());
                }
                _ => {}
            },
            _ => {}
        }
    }
    blocks
}

fn fits(printed: &str, shown: &str) -> bool {
    let squeezed = |text: &str| text.split_whitespace().collect::<String>();
    let parts: Vec<String> = squeezed(shown).split('…').map(regex::escape).collect();
    regex::Regex::new(&format!("^{}$", parts.join(".*"))).unwrap().is_match(&squeezed(printed))
}
