"""Every trainer, trained correction and predictor. A new one is one module, and one line here.

They are listed by name, so that settings can be checked without loading any kernel.
"""

# Each is a `dictionary.Trainer`.
TRAINERS = {
    "online": "osdl.ratings.trainers.online:OnlineTrainer",
    "ridge": "osdl.ratings.trainers.ridge:RidgeTrainer",
    "variational": "osdl.ratings.trainers.variational.trainer:VariationalTrainer",
}
# Each is a `corrections.residual.ResidualCorrection`.
RESIDUAL_CORRECTIONS = {
    "learned": "osdl.ratings.corrections.learned:LearnedCorrection",
}
# Each is a `predictors.base.Predictor`, under the name that a model file gives it.
PREDICTORS = {
    "rating": "osdl.ratings.predictors.rating:RatingPredictor",
    "blend": "osdl.ratings.predictors.blend:BlendPredictor",
}
