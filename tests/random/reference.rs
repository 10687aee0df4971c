//! What a sequential program means, by plain recursion.

use crate::program::Program;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Why {
    Fail(u8),
    Die,
    Interrupt,
}

pub type Exit = Result<u8, Vec<Why>>;

#[derive(Default)]
pub struct Reference {
    pub steps: Vec<u8>,
    is_interrupted: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Mask {
    is_on: bool,
    /// What `Restore` goes back to.
    before: Option<bool>,
}

const CLEANUP: Mask = Mask { is_on: true, before: None };

impl Reference {
    pub fn run(&mut self, program: &Program, mask: Mask) -> Exit {
        match program {
            Program::Succeed(n) => Ok(*n),
            Program::Fail(n) => Err(vec![Why::Fail(*n)]),
            Program::Panic => self.start(mask).and(Err(vec![Why::Die])),
            Program::Step(n) => self.start(mask).map(|_| *n).inspect(|n| self.steps.push(*n)),
            Program::Yield => self.start(mask),
            Program::InterruptSelf => self.start(mask).inspect(|_| self.is_interrupted = true),
            Program::Suspend(inner) => self.run(inner, mask),
            Program::Add(a, b) => Ok(self.run(a, mask)?.wrapping_add(self.run(b, mask)?)),
            Program::MapErr(inner) => {
                map_failures(self.run(inner, mask), |n| Why::Fail(n.wrapping_add(1)))
            }
            Program::CatchAll(inner, handler) => self.run(inner, mask).or_else(|cause| {
                let cause = self.offer(cause, mask)?;
                match first_failure(&cause).filter(|_| !cause.contains(&Why::Die)) {
                    Some(error) => Ok(self.run(handler, mask)?.wrapping_add(error)),
                    None => Err(cause),
                }
            }),
            Program::CatchCause(inner, handler) => self.run(inner, mask).or_else(|cause| {
                self.offer(cause, mask)?;
                self.run(handler, mask)
            }),
            Program::Ensuring(inner, finalizer) => both(
                self.run(inner, mask),
                map_failures(self.run(finalizer, CLEANUP), |_| Why::Die),
            ),
            Program::OnInterrupt(inner, finalizer) => match self.run(inner, mask) {
                Err(cause) if cause.contains(&Why::Interrupt) => {
                    both(Err(cause), map_failures(self.run(finalizer, CLEANUP), |_| Why::Die))
                }
                exit => exit,
            },
            Program::Mask(inner) => {
                self.start(mask)?;
                self.run(inner, Mask { is_on: true, before: Some(mask.is_on) })
            }
            Program::Restore(inner) => {
                self.run(inner, Mask { is_on: mask.before.unwrap_or(mask.is_on), ..mask })
            }
            Program::Block(parts) => parts.iter().try_fold(self.start(mask)?, |sum, part| {
                let awaited = self.run(part, mask).map_err(|cause| {
                    let is_typed = cause.iter().all(|why| matches!(why, Why::Fail(_)));
                    if is_typed { vec![cause[0]] } else { cause }
                });
                Ok(sum.wrapping_add(awaited?))
            }),
            Program::Bracket(acquire, body, release) => {
                self.start(mask)?;
                self.run(acquire, CLEANUP)?;
                both(self.run(body, mask), self.run(release, CLEANUP))
            }
            Program::Scoped(_, body) => self.start(mask).and_then(|_| self.run(body, mask)),
            other => unreachable!("{other:?} is not sequential"),
        }
    }

    fn start(&self, mask: Mask) -> Exit {
        if self.is_interrupted && !mask.is_on { Err(vec![Why::Interrupt]) } else { Ok(0) }
    }

    /// Gives the cause to a handler, or fails with it and the interruption that keeps it from one.
    fn offer(&self, mut cause: Vec<Why>, mask: Mask) -> Result<Vec<Why>, Vec<Why>> {
        if self.start(mask).is_ok() {
            return Ok(cause);
        }
        if !cause.contains(&Why::Interrupt) {
            cause.push(Why::Interrupt);
        }
        Err(cause)
    }
}

fn first_failure(cause: &[Why]) -> Option<u8> {
    cause.iter().find_map(|why| if let Why::Fail(n) = why { Some(*n) } else { None })
}

fn map_failures(exit: Exit, f: fn(u8) -> Why) -> Exit {
    let map = |why| if let Why::Fail(n) = why { f(n) } else { why };
    exit.map_err(|cause| cause.into_iter().map(map).collect())
}

fn both(exit: Exit, finalized: Exit) -> Exit {
    match finalized {
        Ok(_) => exit,
        Err(later) => Err([exit.err().unwrap_or_default(), later].concat()),
    }
}
