// Compiles the rest of the file, up to TLD_END_TARGET, for the instruction set TLD_TARGET.
// System headers must come before it: their inline functions are shared with code that runs on any processor.
#define TLD_PRAGMA_TEXT(text) _Pragma(#text)
#define TLD_PRAGMA(text) TLD_PRAGMA_TEXT(text)
#ifdef __clang__
TLD_PRAGMA(clang attribute push(__attribute__((target(TLD_TARGET))), apply_to = function))
#define TLD_END_TARGET TLD_PRAGMA(clang attribute pop)
#else
TLD_PRAGMA(GCC target(TLD_TARGET))
#define TLD_END_TARGET
#endif
