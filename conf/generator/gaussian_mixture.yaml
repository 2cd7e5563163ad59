_target_: bclightning.generators.GaussianMixture
components: auto # a number, or auto: by BIC, up to 8
