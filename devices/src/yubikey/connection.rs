//! Finding YubiKeys, and finding one again.

use std::{collections::BTreeMap, sync::Arc, thread, time::Duration};

use keywright_providers::Error;
use parking_lot::Mutex;

use super::{Readers, YubiKey, applet::Applet};
use crate::{Device, Driver, Fault};

#[derive(Clone)]
pub(super) struct Finder {
    readers: Arc<dyn Readers>,
    /// The serial number that was last read in each reader, by discovery or by a device.
    seen: Arc<Mutex<BTreeMap<String, u32>>>,
}

impl Finder {
    pub(super) fn new(readers: Arc<dyn Readers>) -> Self {
        Self { readers, seen: Arc::default() }
    }

    fn last_in(&self, reader: &str) -> Option<u32> {
        self.seen.lock().get(reader).copied()
    }

    /// Gives nothing if the card is in use.
    fn open(&self, reader: &str) -> Result<Option<Applet>, Fault> {
        let opened = self.readers.connect(reader).and_then(|it| it.map(Applet::select).transpose());
        match &opened {
            Ok(Some(applet)) => self.seen.lock().insert(reader.to_owned(), applet.serial),
            Ok(None) => None,
            Err(_) => self.seen.lock().remove(reader),
        };
        opened
    }
}

impl Driver for Finder {
    fn discover(&mut self, known: &[String]) -> Result<Vec<Box<dyn Device>>, Error> {
        let is_known = |serial| known.contains(&super::id(serial));
        let (mut found, mut trouble) = (Vec::<Box<dyn Device>>::new(), None);
        for reader in self.readers.names()? {
            // Its device notices when another card takes its place.
            if self.last_in(&reader).is_some_and(is_known) {
                continue;
            }
            match self.open(&reader) {
                Ok(Some(Applet { serial, firmware, .. })) if !is_known(serial) => {
                    let connection = Connection { serial, finder: self.clone(), held: None };
                    found.push(Box::new(YubiKey::new(connection, firmware)));
                }
                Ok(Some(_)) | Err(Fault::Absent(_)) => {}
                Ok(None) => trouble = Some(Error::Retry(IN_USE.into())),
                Err(fault) => trouble = Some(fault.into()),
            }
        }
        // A card in trouble hides no other, and is reported by the next call.
        trouble.filter(|_| found.is_empty()).map_or(Ok(found), Err)
    }
}

/// The way to the card with one serial number.
pub(super) struct Connection {
    pub serial: u32,
    finder: Finder,
    /// A card is kept only while it is logged in. Otherwise each call takes it and lets it go.
    held: Option<Applet>,
}

impl Connection {
    /// Runs `work` once, on a card that has just answered.
    pub(super) fn with<T>(
        &mut self,
        work: impl FnOnce(&mut Applet) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let held = self.held.take().and_then(|mut held| held.login_state().ok().map(|_| held));
        let mut applet = held.map_or_else(|| self.connect(), Ok)?;
        let outcome = work(&mut applet);
        if applet.is_open && !matches!(outcome, Err(Fault::Absent(_))) {
            self.held = Some(applet);
        }
        outcome
    }

    fn connect(&self) -> Result<Applet, Fault> {
        // Whoever looks for another card takes this one for a moment.
        for _ in 0..BUSY_ROUNDS {
            let mut readers = self.finder.readers.names()?;
            readers.sort_by_cached_key(|reader| self.finder.last_in(reader) != Some(self.serial));
            let mut is_any_busy = false;
            for reader in readers {
                match self.finder.open(&reader) {
                    Ok(Some(applet)) if applet.serial == self.serial => return Ok(applet),
                    Ok(None) => is_any_busy = true,
                    Ok(Some(_)) | Err(_) => {}
                }
            }
            if !is_any_busy {
                return Err(Fault::Absent(format!("YubiKey {} is not plugged in", self.serial)));
            }
            thread::sleep(BUSY_PAUSE);
        }
        Err(Fault::Absent(format!("YubiKey {} is not plugged in, or {IN_USE}", self.serial)))
    }
}

const BUSY_PAUSE: Duration = Duration::from_millis(100);
const BUSY_ROUNDS: usize = 20;
const IN_USE: &str = "another program, such as gpg's scdaemon or OpenSC, is using a YubiKey";
