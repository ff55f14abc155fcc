"""The front door: `prepare` and `sample` check their arguments, and spread the draws over lanes, threads or a mesh."""
