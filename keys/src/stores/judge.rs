//! Decides whether to believe what stands under a peer's name.

use super::{Part, PartRevocation, Roster, part::is_fresh};
use crate::{Margins, ObjectRef, Timestamp};

/// What is known of one peer, for one profile.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Heard {
    /// The peer.
    pub name: String,
    /// What it says.
    pub word: Word,
    /// The revocations of a part that it has signed. They are final, so they count at any age.
    pub revoked: Vec<PartRevocation>,
    /// Why it holds rotation. It goes on from the peer's name.
    pub trouble: Option<String>,
}

/// What a peer says of a profile.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Word {
    /// This is its latest part.
    Part(Box<Part>),
    /// It has no such profile, by the roster with this number.
    Absent(u64),
    /// It may have keys in the shared files that this cluster does not know.
    Unknown,
    /// It has never written for the profile, as far as anything shows.
    Nothing,
}

impl Heard {
    /// Whether it has had a part, and what stands there now is not believed.
    pub fn is_refused(&self) -> bool {
        self.word == Word::Unknown
    }

    /// Its part, if that is believed.
    pub fn part(&self) -> Option<&Part> {
        match &self.word {
            Word::Part(part) => Some(part),
            _ => None,
        }
    }
}

/// The trouble with a peer whose roster is old, or cannot be used. It goes on from its name.
pub fn silence(roster: Result<&Roster, &str>) -> String {
    match roster {
        Ok(roster) => format!("has been silent since {:.0}", roster.at),
        Err(why) => format!("is silent: its roster {why}"),
    }
}

/// `found` is the object under the peer's name: a part that it has signed, or why it is none.
/// `roster` is likewise. `known` is the highest number that this cluster has believed.
pub fn judge(
    name: &str,
    profile: &ObjectRef,
    found: Option<Result<Part, String>>,
    roster: Result<&Roster, &str>,
    known: u64,
    margins: Margins,
    now: Timestamp,
) -> Heard {
    let found = found.map(|found| match found {
        Ok(part) if part.profile != *profile => Err("is another profile's".to_owned()),
        other => other,
    });
    let roster = match roster {
        Ok(roster) if roster.is_fresh(margins, now) => Ok(roster),
        stale => Err(silence(stale)),
    };
    let listed = roster.as_ref().ok().and_then(|it| it.parts.get(&profile.to_string()).copied());
    let signed = found.as_ref().and_then(|found| found.as_ref().ok());
    let revoked = signed.map(|part| part.revoked.clone()).unwrap_or_default();
    let latest = known.max(signed.map_or(0, |part| part.number));
    let silence = roster.as_ref().err().cloned();
    let (word, trouble) = match (found, roster) {
        (_, Ok(roster)) if listed.is_none() && roster.number >= latest => {
            (Word::Absent(roster.number), None)
        }
        (Some(Ok(part)), _) if part.number < known.max(listed.unwrap_or_default()) => {
            (Word::Unknown, Some("has written a newer part than the store has".into()))
        }
        (Some(Ok(part)), _)
            if part.number == known || listed.is_some() || is_fresh(part.at, margins, now) =>
        {
            (Word::Part(part.into()), silence)
        }
        (Some(Ok(_)), _) => (Word::Unknown, silence.or(Some("has no current part".into()))),
        (Some(Err(why)), _) => (Word::Unknown, Some(format!("has a part that {why}"))),
        (None, _) => {
            let word = if known > 0 || listed > Some(0) { Word::Unknown } else { Word::Nothing };
            (word, silence.or(Some("has no part in the store yet".into())))
        }
    };
    Heard { name: name.to_owned(), word, revoked, trouble }
}
