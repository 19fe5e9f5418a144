//! `tagline lab`, run as its users run it.

#![cfg(target_os = "linux")]

/// Makes a test of each function, for each kind of switch.
macro_rules! on_each_switch {
    ($($name:ident),* $(,)?) => {
        on_each_switch!(tagline: $($name),*);
        on_each_switch!(ovs: $($name),*);
    };
    ($kind:ident: $($name:ident),*) => {
        mod $kind {
            $(#[test]
            fn $name() {
                crate::machine::Machine::with_switch(stringify!($kind)).map(super::$name);
            })*
        }
    };
}

mod ending;
mod machine;
mod refusals;
mod state;
mod status;
mod terminal;
mod traffic;
