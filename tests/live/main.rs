//! `tagline switch` on veth pairs, in network namespaces that each test makes for itself.

#![cfg(target_os = "linux")]

/// Runs each function as a test of AF_PACKET and a test of AF_XDP.
macro_rules! on_each_io {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use tagline_testkit::netns::available;

            #[test]
            fn packet() {
                if available() {
                    super::$test("packet");
                }
            }

            #[test]
            #[cfg_attr(not(feature = "afxdp"), ignore = "it needs `--features afxdp`")]
            fn afxdp() {
                if available() {
                    super::$test("afxdp");
                }
            }
        }
    )*};
}

mod control;
mod frames;
mod interfaces;
mod lan;
mod networks;
mod state;
mod status;
mod tcp;
#[cfg(feature = "afxdp")]
mod xdp;
