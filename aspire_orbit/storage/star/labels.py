"""The labels that more than one kind of list uses."""

IMAGE, CTF, SUBSET, CLASS = "rlnImageName", "rlnCtfImage", "rlnRandomSubset", "rlnClassNumber"
TOMOGRAM, MICROGRAPH, PARTICLE = "rlnTomoName", "rlnMicrographName", "rlnTomoParticleName"
PARTICLES_FILE, TOMOGRAMS_FILE = "rlnTomoParticlesFile", "rlnTomoTomogramsFile"
ARE_STACKS, VISIBLE = "rlnTomoSubTomosAre2DStacks", "rlnTomoVisibleFrames"
CONFIDENCE = "rlnMaxValueProbDistribution"
DIMENSIONS = "rlnImageDimensionality"
SERIES_FILE, SERIES_PIXEL = "rlnTomoTiltSeriesStarFile", "rlnTomoTiltSeriesPixelSize"
WHOLE_TOMOGRAM = "rlnTomoReconstructedTomogram"
HALF_TOMOGRAMS = (f"{WHOLE_TOMOGRAM}Half1", f"{WHOLE_TOMOGRAM}Half2")
MICROSCOPE = ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast")

ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
TURNS = ("rlnTomoSubtomogramRot", "rlnTomoSubtomogramTilt", "rlnTomoSubtomogramPsi")
AXIS_PRIORS = ("rlnAngleTiltPrior", "rlnAnglePsiPrior")
ORIGINS = tuple(f"rlnOrigin{axis}Angst" for axis in "XYZ")
PIXEL_ORIGINS = tuple(f"rlnOrigin{axis}" for axis in "XYZ")
COORDINATES = tuple(f"rlnCoordinate{axis}" for axis in "XYZ")
CENTRED = tuple(f"rlnCenteredCoordinate{axis}Angst" for axis in "XYZ")
TOMOGRAM_SIZE = tuple(f"rlnTomoSize{axis}" for axis in "XYZ")

# Ours. RELION carries unknown labels along, and simple readers see only those with its prefix.
REASON, SCORE, VOXEL_SIZE = "rlnOrbitReason", "rlnOrbitScore", "rlnOrbitVoxelSize"
INVERTED = "rlnOrbitInverted"  # where a negative rlnCtfScalefactor cannot say so
WARP_B_FACTOR = "rlnOrbitWarpBfactor"  # as Warp 1 gave it, where rlnCtfBfactor has RELION's sign
