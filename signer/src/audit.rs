//! Whether an answer may leave without its audit line.

use keywright_serve::Log;

use crate::{Refusal, Signer};

impl Signer {
    /// From now on, a request succeeds only once `log` has written its audit line.
    pub fn require_audit(&self, log: &'static Log) {
        self.required_log.get_or_init(|| log);
    }

    /// `line` logs an outcome.
    pub(crate) async fn audited<T>(
        &self,
        result: Result<T, Refusal>,
        line: impl Fn(&Result<T, Refusal>),
    ) -> Result<T, Refusal> {
        let Some(log) = self.required_log.get().filter(|_| result.is_ok()) else {
            line(&result);
            return result;
        };
        let is_written = log.confirms(|| line(&result));
        if is_written.await {
            return result;
        }
        let withheld = Err(Refusal::unavailable(
            "AuditUnavailable",
            "this signer cannot write its audit log, and runs with --require-audit; see to its \
             node's disk and container runtime",
        ));
        // The first line may yet be written, and would say that the caller was served.
        line(&withheld);
        withheld
    }
}
