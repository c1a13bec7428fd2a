//! The memory and the open files of the processes that live through the whole run.

use std::{collections::BTreeMap, fmt, time::Duration};

use super::stage::Stage;

/// The most that each had in each sixth of the run: MiB, and open files.
#[derive(Default)]
pub(super) struct Footprint(BTreeMap<&'static str, [(f64, usize); 6]>);

impl Footprint {
    pub(super) fn sample(
        &mut self,
        stage: &Stage,
        elapsed: Duration,
        length: Duration,
    ) -> anyhow::Result<()> {
        let sixth = ((elapsed.div_duration_f64(length) * 6.0) as usize).min(5);
        for (name, process) in stage.survivors()? {
            let (mib, files) = &mut self.0.entry(name).or_default()[sixth];
            (*mib, *files) = (mib.max(process.own_mib()?), process.open_files()?.max(*files));
        }
        Ok(())
    }
}

impl fmt::Display for Footprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, sixths)| {
            let (mib, files) = (sixths.map(|it| it.0), sixths.map(|it| it.1));
            writeln!(f, "{name}, by sixths of the run: {mib:.1?} MiB of its own, {files:?} files")
        })
    }
}
