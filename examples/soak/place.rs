//! Where a part of a program stands, and what must hold there.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use fibrant::{FiberRef, Restore};

use super::ledger::{Ledger, Value};
use super::wrappers::Wrappers;

pub static DEPTH: LazyLock<FiberRef<u32>> = LazyLock::new(|| FiberRef::new(0));

/// Set once something has happened that the parts inside it must come before.
pub type Flag = Arc<AtomicBool>;

#[derive(Clone)]
pub struct Place {
    pub ledger: Arc<Ledger>,
    /// Called at each step and each finalizer.
    on_step: Arc<dyn Fn() + Send + Sync>,
    /// Whether each scope around it has ended.
    scopes: Vec<Flag>,
    /// Whether each finalizer around it has begun, and each local of an outer block has been dropped.
    outer: Vec<Flag>,
    /// Whether each local of its own block has been dropped.
    locals: Vec<Flag>,
    pub wrappers: Wrappers,
    pub exposure: Exposure,
    pub restore: Option<Restore>,
    /// `None` in a tokio task, which inherits no overrides.
    pub depth: Option<u32>,
}

/// What foreign code may do to a future, with no owning effect in between.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exposure {
    Nothing,
    Drop,
    /// It may also stop polling it.
    Neglect,
}

pub struct SetOnDrop(pub Flag);

impl Drop for SetOnDrop {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl Place {
    pub fn new(ledger: &Arc<Ledger>, on_step: impl Fn() + Send + Sync + 'static) -> Self {
        Self {
            ledger: Arc::clone(ledger),
            on_step: Arc::new(on_step),
            scopes: Vec::new(),
            outer: Vec::new(),
            locals: Vec::new(),
            wrappers: Wrappers::default(),
            exposure: Exposure::Nothing,
            restore: None,
            depth: Some(0),
        }
    }

    /// Checks what must hold wherever a program's code runs, and makes a value.
    pub fn step(&self, number: u8) -> Value {
        let (ledger, none_set) = (&self.ledger, |f: &[Flag]| !f.iter().any(|f| f.load(SeqCst)));
        ledger.require(none_set(&self.scopes), "work went on after its scope had ended");
        ledger.require(none_set(&self.outer), "work went on after a finalizer or drop around it");
        ledger.require(none_set(&self.locals), "work went on after a local had been dropped");
        let has_override = self.depth.is_none_or(|depth| DEPTH.get() == depth);
        ledger.require(has_override, "an override leaked or was lost");
        self.wrappers.check(ledger);
        (self.on_step)();
        ledger.value(number)
    }

    /// A step that is logged.
    pub fn logged_step(&self, number: u8) -> Value {
        self.ledger.steps.lock().unwrap().push(number);
        self.step(number)
    }

    pub fn with_restore(&self, restore: Option<Restore>) -> Self {
        Self { restore, ..self.clone() }
    }

    /// The inside of a scope, and the flag for its end.
    pub fn nested(&self) -> (Self, Flag) {
        self.with_flag(|inside| &mut inside.scopes)
    }

    /// The inside of a finalizer's body, and the flag for that finalizer's start.
    pub fn before_finalizer(&self) -> (Self, Flag) {
        self.with_flag(|inside| &mut inside.outer)
    }

    /// What comes after a local variable, and that variable.
    pub fn after_local(&self) -> (Self, Option<SetOnDrop>) {
        if self.exposure != Exposure::Nothing {
            return (self.clone(), None);
        }
        let (inside, is_dropped) = self.with_flag(|inside| &mut inside.locals);
        (inside, Some(SetOnDrop(is_dropped)))
    }

    fn with_flag(&self, list: fn(&mut Self) -> &mut Vec<Flag>) -> (Self, Flag) {
        let (mut inside, flag) = (self.clone(), Flag::default());
        list(&mut inside).push(Arc::clone(&flag));
        (inside, flag)
    }

    /// The body of a borrowing future, which ends after whatever is dropped inside it.
    pub fn in_body(&self) -> Self {
        let mut inside = self.clone();
        inside.outer.append(&mut inside.locals);
        inside
    }

    /// The async block of an owning effect.
    pub fn in_block(&self) -> Self {
        Self { exposure: Exposure::Nothing, ..self.in_body() }
    }

    /// What foreign code drops cleans up outside the wrappers and locals of its block.
    pub fn exposed(&self, exposure: Exposure) -> Self {
        let exposure = exposure.max(self.exposure);
        Self { exposure, locals: Vec::new(), ..self.in_branch() }
    }

    /// Another fiber, which the code here waits for.
    pub fn in_branch(&self) -> Self {
        Self { wrappers: Wrappers::default(), ..self.clone() }
    }

    /// Another fiber, which only its scope waits for.
    pub fn in_fork(&self) -> Self {
        Self { outer: Vec::new(), locals: Vec::new(), ..self.in_branch() }
    }
}
