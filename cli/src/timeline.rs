//! A ring's versions, as bars around the present.

use keywright_crds::VersionStatus;
use keywright_keys::{Period, Timestamp};
use keywright_store::KeyObjectView;

use crate::output::{relative, table};

pub(crate) fn render(view: &KeyObjectView, now: Timestamp) -> String {
    let next = time(view.status.next_rotation.as_ref());
    let spec = view.spec.as_ref().ok();
    let every = spec.and_then(|spec| Period::parse(&spec.rotation.every, "never").ok()?.finite());
    let lives: Vec<Life> = (view.status.versions.iter())
        .map(|version| {
            let rotates = spec.is_none_or(|spec| {
                spec.keys.iter().any(|key| key.rotate && key.name() == version.name)
            });
            // A changed import goes first, whether or not its key rotates.
            let is_waiting_import = |other: &VersionStatus| {
                other.name == version.name
                    && other.imported
                    && other.state == "Valid"
                    && !other.active
            };
            let is_concerned = match view.status.versions.iter().any(is_waiting_import) {
                true => version.active || version.imported,
                false => rotates,
            };
            Life::of(version, next.filter(|_| is_concerned), every)
        })
        .collect();
    let mut moments: Vec<Timestamp> = lives
        .iter()
        .flat_map(|life| [life.starts, life.stops, life.ends])
        .flatten()
        .chain([now])
        .collect();
    moments.sort();
    moments.dedup();
    let rows = view.status.versions.iter().zip(&lives).map(|(version, life)| {
        let (role, story) = describe(version, life, now);
        vec![
            format!("  {} v{}", version.name, version.version),
            role.into(),
            life.bar(&moments, now),
            story,
            version.id.clone(),
        ]
    });
    let now_column = moments.iter().take_while(|at| **at < now).count() * STEP;
    let header =
        ["  VERSION", "NOW", &format!("{}now", " ".repeat(now_column.saturating_sub(1))), "", "ID"];
    format!(
        "{}\n  (· published, █ active, ░ retained; not to scale)",
        table(&header, &rows.collect::<Vec<_>>())
    )
}

pub(crate) fn time(text: Option<&String>) -> Option<Timestamp> {
    text?.parse().ok()
}

/// What is to come is taken from the schedule.
struct Life {
    is_live: bool,
    starts: Option<Timestamp>,
    stops: Option<Timestamp>,
    ends: Option<Timestamp>,
}

impl Life {
    fn of(
        version: &VersionStatus,
        next: Option<Timestamp>,
        every: Option<keywright_keys::Duration>,
    ) -> Self {
        let (starts, ends) = (
            time(version.valid_from.as_ref()),
            time(version.revoked_at.as_ref().or(version.expires_at.as_ref())),
        );
        match version.state.as_str() {
            "Valid" if version.active => Self { is_live: true, starts, stops: next, ends: None },
            "Valid" => Self {
                is_live: true,
                starts: starts.or(next),
                stops: next.zip(every).map(|(next, every)| next + every),
                ends: None,
            },
            _ => Self {
                is_live: false,
                starts,
                stops: time(version.retained_at.as_ref()).or(ends),
                ends,
            },
        }
    }

    /// Each stretch between two moments is as wide as any other, so that seconds show beside months.
    fn bar(&self, moments: &[Timestamp], now: Timestamp) -> String {
        let has_come = |moment: Option<Timestamp>, at| moment.is_some_and(|moment| moment <= at);
        let stretch = |at: Timestamp| {
            let fill = match () {
                () if has_come(self.ends, at) => ' ',
                () if has_come(self.stops, at) => '░',
                () if has_come(self.starts, at) => '█',
                () if self.is_live && at >= now => '·',
                () => ' ',
            };
            (0..STEP).map(move |cell| if at == now && cell == 0 { '|' } else { fill })
        };
        moments.iter().flat_map(|at| stretch(*at)).collect()
    }
}

fn describe(version: &VersionStatus, life: &Life, now: Timestamp) -> (&'static str, String) {
    let when = |verb: &str, at: Option<Timestamp>, otherwise: &str| {
        at.map_or(otherwise.to_owned(), |at| format!("{verb} {}", relative(at, now)))
    };
    let (active, retained) =
        if version.usage == "sig" { ("SIGNS", "verifies") } else { ("ENCRYPTS", "decrypts") };
    match version.state.as_str() {
        "Valid" if version.active => {
            (active, when("is replaced", life.stops, "no rotation is planned"))
        }
        "Valid" => ("standby", when("takes over", life.starts, "waits")),
        "Retained" => (retained, when("expires", life.ends, "is kept forever")),
        "Revoked" => (
            "REVOKED",
            when(
                &format!("{},", version.revocation_reason.as_deref().unwrap_or_default()),
                life.ends,
                "",
            ),
        ),
        _ => ("expired", when("expired", life.ends, "")),
    }
}

const STEP: usize = 3;
