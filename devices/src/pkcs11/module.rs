//! A loaded PKCS#11 library. Its state belongs to the process, so there is one of these for each.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use cryptoki::{
    context::{CInitializeArgs, CInitializeFlags, Pkcs11},
    session::Session,
    slot::{Slot, TokenInfo},
};
use keywright_keys::{Problem, Reason};
use keywright_providers::Error;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::trouble::describe;

pub(crate) struct Module {
    pub context: Pkcs11,
    /// Read for the length of every call, and written to restart the library.
    epoch: RwLock<Epoch>,
    sessions: Arc<()>,
    slow_calls: Arc<()>,
}

/// When the library was last initialised. Sessions and slot numbers do not outlast it.
pub(crate) type Epoch = Instant;

impl Module {
    /// Loads the library, or finds it loaded. It stays so, since few libraries unload safely.
    pub fn load(path: &Path) -> Result<&'static Self, Problem> {
        static LOADED: Mutex<BTreeMap<PathBuf, &'static Module>> = Mutex::new(BTreeMap::new());
        let refusal = |why: &dyn std::fmt::Display| {
            let message = format!(
                "the PKCS#11 module {path:?} does not load ({why}); give the absolute path of a \
                 library that is in the agent's container, with those that it needs"
            );
            Problem::new(Reason::InvalidSpec, message)
        };
        if path.is_relative() {
            return Err(refusal(&"the path is relative"));
        }
        let file = path.canonicalize().map_err(|error| refusal(&error))?;
        let mut loaded = LOADED.lock();
        if let Some(module) = loaded.get(&file) {
            return Ok(module);
        }
        let module = Box::leak(Box::new(Self {
            context: Pkcs11::new(path).map_err(|error| refusal(&error))?,
            epoch: RwLock::new(Instant::now()),
            sessions: Arc::default(),
            slow_calls: Arc::default(),
        }));
        module.initialise();
        Ok(loaded.entry(file).or_insert(module))
    }

    /// Keeps the library from being restarted.
    pub fn enter(&self) -> RwLockReadGuard<'_, Epoch> {
        self.epoch.read()
    }

    /// Describes each initialised token, unless a call is under way that may take long: some
    /// libraries run one call at a time.
    pub fn survey<T>(
        &self,
        mut describe_token: impl FnMut(Slot, &TokenInfo) -> Option<T>,
    ) -> Result<Vec<T>, Error> {
        if Arc::strong_count(&self.slow_calls) > 1 {
            return Ok(Vec::new());
        }
        let sees_none = {
            let _entered = self.enter();
            self.tokens().map_or(true, |tokens| tokens.is_empty())
        };
        // A library that started before its daemon may never look again.
        if sees_none && self.is_unused() && self.has_rested() {
            self.restart();
        }
        let _entered = self.enter();
        let tokens = self.tokens().map_err(|error| {
            Error::Retry(format!("the PKCS#11 module lists no tokens: {}", describe(&error)))
        })?;
        Ok(tokens.iter().filter_map(|(slot, info)| describe_token(*slot, info)).collect())
    }

    /// The initialised tokens. A slot that fails hides no other.
    pub fn tokens(&self) -> Result<Vec<(Slot, TokenInfo)>, cryptoki::error::Error> {
        let slots = self.context.get_slots_with_token()?.into_iter();
        Ok(slots
            .filter_map(|slot| Some((slot, self.context.get_token_info(slot).ok()?)))
            .filter(|(_, info)| info.token_initialized())
            .collect())
    }

    pub fn session(&self, slot: Slot) -> Result<Session, cryptoki::error::Error> {
        match self.context.get_token_info(slot)?.write_protected() {
            true => self.context.open_ro_session(slot),
            false => self.context.open_rw_session(slot),
        }
    }

    /// Ends every session of every token, and has the library forget what it has cached. It gives
    /// way to a call that is under way, and then says `false`.
    pub fn restart(&self) -> bool {
        let Some(mut epoch) = self.epoch.try_write_for(Duration::from_secs(1)) else {
            return false;
        };
        // It fails for a library that is not initialised, which is the state that we want.
        let _ = self.context.clone().finalize();
        self.initialise();
        *epoch = Instant::now();
        true
    }

    /// Whether the last restart is long enough ago to try another on the off chance.
    pub fn has_rested(&self) -> bool {
        self.enter().elapsed() > Duration::from_secs(3)
    }

    /// Whether a restart would disturb no token.
    pub fn is_unused(&self) -> bool {
        Arc::strong_count(&self.sessions) == 1
    }

    /// To be held with each session.
    pub fn count_session(&self) -> Arc<()> {
        self.sessions.clone()
    }

    /// To be held while a key is made.
    pub fn count_slow_call(&self) -> Arc<()> {
        self.slow_calls.clone()
    }

    /// A failure shows in the next call, and leads to a restart.
    fn initialise(&self) {
        let arguments = CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK);
        if let Err(error) = self.context.initialize(arguments) {
            tracing::warn!(error = describe(&error), "a PKCS#11 module did not initialise");
        }
    }
}
