//! What a subject says of itself.

use crate::{Fault, Profile};

/// The faults that a store survives, and the things that a large campaign must reach.
///
/// A campaign of 50,000 runs or more fails if a claimed fault, or anything declared here, never
/// comes about, since the check that it stands for has then not been made.
///
/// ```
/// use brownout_sim::{Claims, Fault};
///
/// // A store that has checksums, and does not handle a failed sync yet.
/// let claims = Claims::new().with(Fault::MEDIA).without(&[Fault::FailedSync]);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Claims {
    faults: Vec<Fault>,
    pub(crate) crash_points: Vec<&'static str>,
    pub(crate) own_faults: Vec<&'static str>,
    pub(crate) counters: Vec<&'static str>,
    pub(crate) sometimes: Vec<&'static str>,
    pub(crate) rare_paths: Vec<&'static str>,
    pub(crate) continues_after_errors: bool,
    /// A run then crashes more often, to check more for the work that it does.
    pub(crate) has_costly_operations: bool,
}

impl Default for Claims {
    fn default() -> Self {
        Self::new()
    }
}

impl Claims {
    /// The [ordinary faults](Fault::ORDINARY), and nothing else.
    pub fn new() -> Self {
        Self {
            faults: Fault::ORDINARY.to_vec(),
            crash_points: Vec::new(),
            own_faults: Vec::new(),
            counters: Vec::new(),
            sometimes: Vec::new(),
            rare_paths: Vec::new(),
            continues_after_errors: false,
            has_costly_operations: false,
        }
    }

    /// Also survives these faults, or answers them with an error: [`Fault::MEDIA`], for instance.
    pub fn with(mut self, faults: &[Fault]) -> Self {
        self.faults.extend(faults);
        self.faults.sort();
        self.faults.dedup();
        self
    }

    /// Does not survive these faults. Without [`Fault::ALL`], only crashes are left.
    pub fn without(mut self, faults: &[Fault]) -> Self {
        self.faults.retain(|fault| !faults.contains(fault));
        self
    }

    /// Declares crash points. Others are crashed at too, but need not be reached.
    pub fn crash_points(mut self, names: impl IntoIterator<Item = &'static str>) -> Self {
        self.crash_points.extend(names);
        self
    }

    /// Declares faults that the subject injects itself, and reports by [`Run::fault`](crate::Run::fault).
    pub fn own_faults(mut self, names: impl IntoIterator<Item = &'static str>) -> Self {
        self.own_faults.extend(names);
        self
    }

    /// Declares counters for [`Run::count`](crate::Run::count), such as recovery paths.
    pub fn counters(mut self, names: impl IntoIterator<Item = &'static str>) -> Self {
        self.counters.extend(names);
        self
    }

    /// Declares names for [`Disk::sometimes`](crate::Disk::sometimes). One that is not declared must
    /// happen too, but only if some run reaches its call.
    pub fn sometimes(mut self, names: impl IntoIterator<Item = &'static str>) -> Self {
        self.sometimes.extend(names);
        self
    }

    /// Declares names for [`Disk::buggify`](crate::Disk::buggify). Others are taken too, but need not be.
    pub fn rare_paths(mut self, names: impl IntoIterator<Item = &'static str>) -> Self {
        self.rare_paths.extend(names);
        self
    }

    /// The store may be used after an operation has failed. Without this it is restarted first.
    pub fn continues_after_errors(mut self) -> Self {
        self.continues_after_errors = true;
        self
    }

    pub(crate) fn faults_under(&self, profile: Profile) -> impl Iterator<Item = Fault> {
        self.faults.iter().copied().filter(move |fault| fault.shows_under(profile))
    }
}
