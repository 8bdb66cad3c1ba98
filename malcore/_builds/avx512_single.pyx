include "../engine/engine.pxi"
