name: napari-colorvtv
display_name: ColorVTV
categories: [Image Processing]
contributions:
  commands:
    - id: napari-colorvtv.denoise
      title: Denoise
      python_name: napari_colorvtv.widgets.tasks:DenoiseWidget
    - id: napari-colorvtv.deblur
      title: Deblur
      python_name: napari_colorvtv.widgets.tasks:DeblurWidget
    - id: napari-colorvtv.inpaint
      title: Inpaint
      python_name: napari_colorvtv.widgets.tasks:InpaintWidget
    - id: napari-colorvtv.try_all
      title: Try them all
      python_name: napari_colorvtv.widgets.try_all:TryAllWidget
    - id: napari-colorvtv.opponent
      title: Double-opponent VTV
      python_name: napari_colorvtv.widgets.methods:OpponentWidget
    - id: napari-colorvtv.decorrelated
      title: Decorrelated VTV
      python_name: napari_colorvtv.widgets.methods:DecorrelatedWidget
    - id: napari-colorvtv.vectorial
      title: Vectorial TV
      python_name: napari_colorvtv.widgets.methods:VectorialWidget
    - id: napari-colorvtv.channel
      title: Channel TV
      python_name: napari_colorvtv.widgets.methods:ChannelWidget
    - id: napari-colorvtv.tgv
      title: Total generalized variation
      python_name: napari_colorvtv.widgets.methods:TGVWidget
    - id: napari-colorvtv.beltrami
      title: Beltrami
      python_name: napari_colorvtv.widgets.methods:BeltramiWidget
    - id: napari-colorvtv.bregman
      title: Color Bregman
      python_name: napari_colorvtv.widgets.bregman:BregmanWidget
    - id: napari-colorvtv.chromaticity
      title: Chromaticity and brightness
      python_name: napari_colorvtv.widgets.methods:ChromaticityWidget
    - id: napari-colorvtv.wavelet
      title: Wavelet shrinkage
      python_name: napari_colorvtv.widgets.methods:WaveletWidget
    - id: napari-colorvtv.decompose
      title: Cartoon and texture
      python_name: napari_colorvtv.widgets.tasks:DecomposeWidget
    - id: napari-colorvtv.detail
      title: Enhance detail
      python_name: napari_colorvtv.widgets.tasks:DetailWidget
    - id: napari-colorvtv.surface
      title: Denoise on a surface
      python_name: napari_colorvtv.widgets.methods:SurfaceWidget
    - id: napari-colorvtv.vector_field
      title: Denoise a vector field
      python_name: napari_colorvtv.widgets.vector_field:VectorFieldWidget
  widgets:
    - {command: napari-colorvtv.denoise, display_name: Denoise}
    - {command: napari-colorvtv.deblur, display_name: Deblur}
    - {command: napari-colorvtv.inpaint, display_name: Inpaint}
    - {command: napari-colorvtv.try_all, display_name: Try them all}
    - {command: napari-colorvtv.opponent, display_name: Double-opponent VTV}
    - {command: napari-colorvtv.decorrelated, display_name: Decorrelated VTV}
    - {command: napari-colorvtv.vectorial, display_name: Vectorial TV}
    - {command: napari-colorvtv.channel, display_name: Channel TV}
    - {command: napari-colorvtv.tgv, display_name: Total generalized variation}
    - {command: napari-colorvtv.beltrami, display_name: Beltrami}
    - {command: napari-colorvtv.bregman, display_name: Color Bregman}
    - {command: napari-colorvtv.chromaticity, display_name: Chromaticity and brightness}
    - {command: napari-colorvtv.wavelet, display_name: Wavelet shrinkage}
    - {command: napari-colorvtv.decompose, display_name: Cartoon and texture}
    - {command: napari-colorvtv.detail, display_name: Enhance detail}
    - {command: napari-colorvtv.surface, display_name: Denoise on a surface}
    - {command: napari-colorvtv.vector_field, display_name: Denoise a vector field}
  menus:
    napari/layers/filter:
      - command: napari-colorvtv.denoise
      - command: napari-colorvtv.deblur
      - command: napari-colorvtv.inpaint
      - command: napari-colorvtv.try_all
      - command: napari-colorvtv.opponent
